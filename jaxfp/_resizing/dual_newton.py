"""The multipliers of several constraints: Newton's method on the model's concave dual function.

Its gradient is the modelled g, and its Hessian is -A diag(1 / h) A' over the free variables.
Each step is damped as by Levenberg and Marquardt, so that redundant rows do no harm. Along the
step the rows add up to one, so the search for a single multiplier is the line search.

If no move meets the rows, the multipliers grow without limit. The rows are then made elastic:
the step minimises f plus a steep penalty on the squares of their relative violations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import rows
from .._arrays import vec as v
from .._arrays.control import Unheld, loop, select, when
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._linalg import definite
from .._nlp import Point, Problem, violation
from .._nlp.rows import cancellation
from . import multiplier
from .formula import Model
from .multiplier import Allocation

_MAX_STEPS = 100
# The line search ends at this part of the slope that it began with.
_LINE_ACCURACY = 0.01
# The damping is the residual times a factor. That starts here, falls by _RELAX after a full step,
# and rises after a short one.
_DAMPING, _RELAX, _SHORT = 0.1, 0.1, 0.1
# Steps that may fail to halve a residual which is below the tolerance already.
_PATIENCE = 2
# The most that the penalty of restoration grows by in a step.
_PENALTY_GROWTH = 10.0
# Rows are redundant if their singular value is below this part of what rounded data may leave.
_REDUNDANT = 0.03


class _Line(NamedTuple):
    direction: Array
    stiffness: Array  # of the damping and the penalty along it
    slope: Array  # of the dual function, where it begins
    floor: Array  # of the next step's damping


class _State(NamedTuple):
    mu: Array
    # The Lagrangian's slope is updated, not recomputed, so that small steps keep their digits.
    grad: Vec
    move: Unheld[Vec]
    line: _Line
    worth: Array  # of all the variables, in the units of f
    elastic: Array
    damping: Array
    residual: Array
    stalls: Array
    steps: Array
    done: Array


def penalty(g: Array, equality: Any, scale: Array, row_scale: Array) -> Array:
    """The weight of half the squared relative violations, in a step from a point with this g."""
    p, owed = Precision.of(g.dtype), violation(g, equality) / row_scale
    finite = p.huge**1.5 * jnp.minimum(row_scale.min(), 1)  # so that the multipliers stay so
    return jnp.minimum(p.steep * (scale * row_scale).max(), finite) / jnp.maximum(owed.max(), p.eps)


def restrained(
    scale: Array, row_scale: Array, old_scale: Array, old_row_scale: Array, restoring: Array
) -> tuple[Array, Array]:
    """The mean returns and the rows' scales, which between them set the penalty of restoration.

    f must not outrun it. Were a row's scale to grow with its violation, x could run into a pole.
    """
    row_scale = jnp.where(restoring, jnp.minimum(row_scale, old_row_scale), row_scale)
    most = _PENALTY_GROWTH * (old_scale * old_row_scale).max()
    return scale * jnp.where(restoring, jnp.fmin(most / (scale * row_scale).max(), 1), 1), row_scale


def first_guess(problem: Problem, point: Point, scale: Array) -> Array:
    """A curved row must have a multiplier, to lend the model its curvature."""
    likely = (point.g >= 0) | (not problem.structure.linear)
    return jnp.where(likely & np.logical_not(problem.rows.equality), scale / len(scale), 0)


def is_stale(problem: Problem, point: Point, mu: Array) -> Array:
    """Whether a part of mu cancels in every slope. Left alone, it would never fade."""
    return cancellation(problem.box, problem.sizes, point, mu) > 1


def allocate(
    model: Model, equality: Any, guess: Array, scale: Array, row_scale: Array, active: Array
) -> Allocation:
    """Solve for mu from `guess`, for one row or several. `row_scale` is the scale of each."""
    if model.g.ndim == 0 and model.is_piecewise_linear:
        return multiplier.root(model, equality, guess, scale, row_scale, active)
    if model.g.ndim == 0:
        tolerance = 2 * model.precision.eps * row_scale
        return multiplier.search(model, equality, guess, scale, tolerance, active)

    p, length, zero = model.precision, model.length, jnp.zeros((), guess.dtype)
    assert length is not None
    worth = v.dot(abs(model.grad) + abs(model.curvature.of_f) * length, length) + p.tiny
    owed = violation(model.g, equality) / row_scale
    compliance = 1 / penalty(model.g, equality, scale, row_scale)
    usual_floor = max(p.noise, model.rounding)
    # The first search is not damped. With this slack, it finds the least multiple that will do.
    slack = model.rounding and model.rounding * jnp.minimum(model.jac.abs_mv(length) / row_scale, 1)
    restart = _Line(jnp.sign(model.g) * owed / compliance / row_scale, zero, zero, zero + p.noise)

    def improve(s: _State) -> _State:
        first, direction = s.steps == 0, s.line.direction
        give = jnp.where(s.elastic, compliance, 0)
        room = jnp.where((direction < 0) & ~equality, -s.mu / direction, jnp.inf)
        allowed = jnp.where(first, slack * jnp.sign(direction), 0) + give * row_scale * s.mu
        along = _along(model, s, allowed * row_scale, give, row_scale, room.min())
        size = jnp.abs(direction) * row_scale
        slope = jnp.where(first, jnp.abs(direction * model.g).sum(), s.line.slope)
        tolerance = jnp.maximum(_LINE_ACCURACY * slope, 2 * p.eps * size.sum())
        one = jnp.minimum(zero + 1, room.min())
        move, t, unbounded = multiplier.search(along, False, one, one, tolerance, ~s.done)
        mu = jnp.where(t >= room * (1 - 4 * p.eps), 0, s.mu + t * direction)

        held = mu * row_scale
        excess = model.values(move) / row_scale - give * held
        residual = jnp.where(mu == 0, violation(excess, equality), jnp.abs(excess)).max()
        grad = s.grad + along.jac * t
        paid = v.dot(abs(model.grad - grad), length)
        total = jnp.where(first & ~unbounded, worth + paid, s.worth)

        stalls = s.stalls + ((residual < p.tol / 4) & ~(residual < s.residual / 2))
        done = ~(residual > 4 * p.eps) | (stalls >= _PATIENCE) | (s.steps >= _MAX_STEPS)
        runaway = (first & unbounded) | ~(jnp.abs(held).max() <= total / p.eps**0.5)
        runaway &= ~s.elastic & (owed.max() > p.noise) & ~(residual <= p.tol / 4)
        factor = jnp.where(t < _SHORT, 1 / _RELAX**0.5, jnp.where(t > 0.5, _RELAX, 1))
        factor = jnp.where(first | (residual < p.tol / 4), 1, factor)
        damping = jnp.clip(s.damping * factor, p.eps, 1 / _DAMPING)

        def newton(old: _Line) -> _Line:
            # In units where each multiplier is the worth of its row, relative to `unit`.
            unit = total + jnp.abs(held).sum()
            hessian = _hessian(model, along, move, t, jnp.sqrt(unit) / row_scale)
            # Without a floor, rows that conflict only by rounding would inflate their multipliers.
            ridge = jnp.maximum(damping * jnp.minimum(residual, 1), old.floor)
            ridge += old.floor * jnp.diagonal(hessian)  # for a row that is worth little
            damped = hessian + jnp.diag(ridge + give * unit)
            lower = None if np.all(equality) else jnp.where(equality, -jnp.inf, -held / unit)
            step = definite.minimum(damped, excess, lower, ~done & ~runaway & ~s.done)
            direction = step * unit / row_scale
            if lower is not None:
                direction = jnp.where(step <= lower, -mu, direction)
            line = old._replace(direction=direction, stiffness=unit * (ridge * step * step).sum())
            line = line._replace(slope=unit * (step * excess).sum())
            if not model.rounding:
                return line
            slow = ~(residual < s.residual / 2) | (old.floor < usual_floor)
            return _beside_rounding(model, line, hessian, step, residual, slow & ~s.elastic)

        line = when(~done & ~runaway & ~s.done, newton, s.line)
        done |= ~(line.slope > 0)
        stalls = jnp.where(line.floor < s.line.floor * _RELAX, 0, stalls)  # it is yet to be tried
        new = _State(
            mu, grad, Unheld(move), line, total, s.elastic, damping, residual, stalls,
            s.steps + 1, done,
        )  # fmt: skip
        again = start._replace(line=restart, elastic=jnp.asarray(True), move=new.move)
        return select(runaway, again, new)._replace(
            move=Unheld(v.where(s.done, s.move.value, move))
        )

    no, count = jnp.asarray(False), jnp.int32(0)
    # The first search scales the guess as a whole, which may be wrong by any factor.
    start = _State(
        mu=jnp.zeros_like(guess),
        grad=model.grad,
        move=Unheld(model.idle or v.full_like(model.grad, 0)),
        line=_Line(guess, zero, zero, zero + usual_floor),
        worth=worth,
        elastic=no,
        damping=zero + _DAMPING,
        residual=zero + jnp.inf,
        stalls=count,
        steps=count,
        done=~active,
    )
    s = loop(lambda s: ~s.done, improve, start, active)
    return Allocation(s.move.value, jnp.nan_to_num(s.mu, posinf=0, neginf=0), s.elastic)


def _beside_rounding(
    model: Model, line: _Line, hessian: Array, step: Array, residual: Array, slow: Array
) -> _Line:
    """Once the steps are slow, their curvature tells nearly dependent rows from redundant ones.

    The former need a lower floor. So does a true conflict of the latter, to show itself; but one
    that rounded data would explain ends the search.
    """
    size = ((1 + jnp.diagonal(hessian)) * step * step).sum()
    curvature = (step * rows.product(hessian, step)).sum() / size
    redundant = ~(curvature > (_REDUNDANT * model.rounding) ** 2)
    lower = jnp.clip(curvature * _RELAX, model.precision.noise, model.rounding)
    ended = slow & redundant & (residual <= model.rounding)
    return line._replace(
        slope=jnp.where(ended, 0, line.slope), floor=jnp.where(slow, lower, model.rounding)
    )


def _along(
    model: Model, s: _State, allowed: Array, give: Array, row_scale: Array, most: Array
) -> Model:
    """The model of one row whose multiplier is the length of the step."""
    direction = s.line.direction
    size = direction * row_scale
    along = model._replace(g=model.g - allowed).along(s.mu, s.grad, direction)
    return along._replace(stiffness=s.line.stiffness + (give * size * size).sum(), most=most)


def _hessian(model: Model, along: Model, move: Vec, t: Array, scale: Array) -> Array:
    """Minus the dual function's Hessian, with each row multiplied by `scale`."""
    jac, rate = model.jac, along.rates(move, t)
    if model.curvature.of_g is not None:
        jac = jac + model.curvature.of_g * v.where(rate > 0, along.newton(t), 0)
    jac = (jac * v.sqrt(rate)).scaled(scale)
    return rows.gram(jac, jac)
