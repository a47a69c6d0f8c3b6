"""The multipliers of several rows: a projected Newton method on the model's concave dual function.

Its gradient is the modelled g, and its Hessian is -J diag(1 / h) J' over the free variables.

1. Along a step the rows add up to one, so the search for a single multiplier is the line search.
2. Each multiplier has its own trust radius, and is damped by |g| / radius, as by Levenberg and
   Marquardt. So redundant rows, and rows without a free variable, do no harm.
3. Dense rows solve the damped model exactly, and sparse ones by conjugate gradients.

Rows are measured in their own scales, and each multiplier as the worth of its row.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import rows
from .._arrays import vec as v
from .._arrays.control import Unheld, when
from .._arrays.linear_operator import LinearOperator
from .._arrays.vec import Vec
from .._linalg import bounded, definite
from . import multiplier
from .formula import Model
from .multiplier import Allocation

MAX_STEPS = 100
# The line search ends at this part of the slope that it began with.
_LINE_ACCURACY = 0.3
# Steps that may fail to halve a residual which is below the tolerance already.
_PATIENCE = 6
# A radius grows by this factor while its row keeps asking for more; and shrinks by at most this.
_GROWTH, _SHRINKAGE = 3.0, 10.0
# Conjugate gradients lower the residual at least by this factor.
_FORCING = 0.1


class _Step(NamedTuple):
    direction: Array
    slope: Array  # of the dual function, where it begins
    radius: Array
    stiffness: Array  # along it, of the damping that rounded data call for
    expected: Array  # the larger of each excess before it, and what its own part would change
    curvature: Array  # along it, as a part of its rows' own. It is tiny if they are dependent


class Search(NamedTuple):
    mu: Array
    # The Lagrangian's slope is updated, not recomputed, so that small steps keep their digits.
    grad: Vec
    move: Unheld[Vec]
    step: _Step
    residual: Array  # the least so far
    stalls: Array
    steps: Array
    limited: Array  # a row is not met, as its multiplier is at its limit
    done: Array


class Dual(NamedTuple):
    """Maximise the dual function, less compliance mu^2 / 2, within the bounds on mu."""

    model: Model
    row_scale: Array
    least: Array
    most: Array
    # These keep rows that conflict only by the rounding of data from inflating their multipliers.
    floor: Array | float  # the least |g| in the damping
    ridge: Array | float  # the part of the Hessian's diagonal that joins the damping
    ignored: Array | float = 0.0  # a |g| that counts as zero
    goal: float = 0.0  # a residual that will do, if that is above rounding
    compliance: Array | float = 0.0

    @classmethod
    def of(cls, model: Model, row_scale: Array, least: Array, most: Array) -> "Dual":
        floor = model.rounding / 3
        return cls(model, row_scale, least, most, floor, floor)

    def begin(self, mu: Array, direction: Array, radius: Array, active: Array) -> Search:
        """The first trip only searches along `direction`, which may be zero."""
        model, zero, count = self.model, jnp.zeros((), mu.dtype), jnp.int32(0)
        slope = jnp.abs(direction * model.g / self.row_scale).sum()
        step = _Step(direction, slope, radius, zero, jnp.full_like(mu, jnp.inf), zero + 1)
        move = Unheld(model.idle or v.full_like(model.grad, 0))
        grad, no = model.grad + model.jac.rmv(mu / self.row_scale), jnp.asarray(False)
        return Search(mu, grad, move, step, zero + jnp.inf, count, count, no, ~active)

    def improved(self, s: Search, slack: Array | float = 0.0) -> tuple[Search, Array]:
        """Take the step, which may leave each row that `slack`, and find the next.

        Also returns whether the line has no maximum.
        """
        model, p = self.model, self.model.precision
        along, (move, t, unbounded), mu = self._line_search(s, slack)
        scale = 1 + model.jac.abs_mv(abs(move)) / self.row_scale
        excess = model.values(move) / self.row_scale - self.compliance * mu
        # Rounding in rows that are worth much would hide all that is left to do in the others.
        excess = jnp.where(abs(excess) > jnp.maximum(4 * p.eps, self.ignored) * scale, excess, 0)
        held = jnp.where(excess > 0, mu >= self.most, mu <= self.least)
        residual = jnp.where(held, 0, jnp.abs(excess) / scale).max()

        small = residual < p.tol / 4
        stalls = s.stalls + (small & ~(residual < s.residual / 2))
        stalled = (stalls >= _PATIENCE) & small
        done = s.done | ~(residual > max(self.goal, 8 * p.eps)) | stalled
        done |= s.steps >= MAX_STEPS

        def newton(old: _Step) -> _Step:
            hessian = _hessian(model.jac, model, along, move, t, 1 / self.row_scale)
            radius, floor = _radius(old, t, excess), jnp.maximum(3 * p.noise, self.floor) * scale
            ridge = floor / radius + self.ridge * hessian.diagonal
            shift = jnp.abs(excess) / radius + ridge + self.compliance
            room, accuracy = (self.least - mu, self.most - mu), jnp.sqrt(residual)
            step = hessian.minimum(shift, excess, room, jnp.minimum(_FORCING, accuracy), ~done)
            stiffness = (ridge * step * step).sum()
            expected = jnp.maximum(jnp.abs(excess), jnp.abs(step) * hessian.diagonal)
            curvature = (step * hessian.times(step)).sum() / (step * hessian.diagonal * step).sum()
            return _Step(step, (step * excess).sum(), radius, stiffness, expected, curvature)

        step = when(~done, newton, s.step)
        limited = (held & (mu != 0) & (jnp.abs(excess) > max(p.tol, model.rounding) / 4)).any()
        new = Search(
            mu,
            s.grad + along.jac * t,
            Unheld(v.where(s.done, s.move.value, move)),
            step,
            jnp.fmin(residual, s.residual),
            stalls,
            s.steps + 1,
            limited,
            done | ~(step.slope > 0),
        )
        return new, unbounded

    def _line_search(self, s: Search, slack: Array | float) -> tuple[Model, Allocation, Array]:
        """The model of the line; the moves and the length of the step; and the multipliers."""
        model, direction, eps = self.model, s.step.direction, self.model.precision.eps
        end = jnp.where(direction < 0, self.least, self.most)
        room = jnp.where(direction != 0, (end - s.mu) / direction, jnp.inf)
        along = model.along(s.mu / self.row_scale, s.grad, direction / self.row_scale)
        damping = s.step.stiffness if model.rounding else 0
        along = along._replace(
            g=along.g - (self.compliance * direction * s.mu + slack * jnp.abs(direction)).sum(),
            stiffness=damping + (self.compliance * direction * direction).sum(),
            most=jnp.maximum(room.min(), 1),
        )
        tolerance = jnp.maximum(_LINE_ACCURACY * s.step.slope, 4 * eps * jnp.abs(direction).sum())
        one = jnp.ones_like(tolerance)
        found = multiplier.search(along, False, one, one, tolerance, ~s.done)
        t = found.mu
        return along, found, jnp.where(t >= room * (1 - 4 * eps), end, s.mu + t * direction)


def _radius(old: _Step, t: Array, excess: Array) -> Array:
    """A row overshot if its excess changed sign, by more than its own step explains."""
    radius, step = old.radius, old.direction * t
    overshot = (excess * step < 0) & (jnp.abs(excess) > old.expected / 2)
    wider = jnp.maximum(radius, jnp.where(excess * step > 0, _GROWTH * jnp.abs(step), 0))
    return jnp.where(overshot, jnp.maximum(jnp.abs(step) / 2, radius / _SHRINKAGE), wider)


class _Hessian(NamedTuple):
    """H, of minus the dual function."""

    diagonal: Array
    times: Callable[[Array], Array]
    # Of u . (H + diag(shift)) u / 2 - rhs . u, given shift, rhs, the bounds, accuracy and active.
    minimum: Callable[[Array, Array, tuple[Array, Array], Array, Array], Array]


@functools.singledispatch
def _hessian(jac: Vec, model: Model, along: Model, move: Vec, t: Array, unit: Array) -> _Hessian:
    """With each row times its `unit`."""
    rates, of_g = along.rates(move, t), model.curvature.of_g
    if of_g is not None:
        jac = jac + of_g * v.where(rates > 0, along.newton(t), 0)
    jac = (jac * v.sqrt(rates)).scaled(unit)
    matrix = rows.gram(jac, jac)

    def minimum(shift: Array, rhs: Array, room: Any, _: Array, active: Array) -> Array:
        return definite.minimum(matrix + jnp.diag(shift), rhs, room[0], active)

    return _Hessian(jnp.diagonal(matrix), functools.partial(rows.product, matrix), minimum)


@_hessian.register(LinearOperator)
def _by_products(
    jac: Vec, model: Model, along: Model, move: Vec, t: Array, unit: Array
) -> _Hessian:
    rates, of_g, p = along.rates(move, t), model.curvature.of_g, model.precision
    parts, weights = [jac.scaled(unit)], rates
    if of_g is not None:
        parts.append(of_g.scaled(unit) * v.where(rates > 0, along.newton(t), 0))
        # The two parts may cancel, so each column of the first is scaled to the size of their sum.
        first, second = (part.rmv(jnp.ones_like(unit)) for part in parts)
        ratio = (abs(first + second) / abs(first)).or_zero()
        weights = rates * ratio * ratio
    diagonal = parts[0].diagonal(weights)

    def times(u: Array) -> Array:
        moves = rates * functools.reduce(Vec.__add__, (part.rmv(u) for part in parts))
        return functools.reduce(jnp.add, (part.mv(moves) for part in parts))

    def minimum(shift: Array, rhs: Array, room: Any, accuracy: Array, active: Array) -> Array:
        shift += p.eps**0.75 * diagonal
        root = ((diagonal + shift) ** -0.5).clip(p.tiny, p.largest)
        low, high = room[0] / root, room[1] / root

        def damped(u: Array) -> Array:
            return root * (times(root * u) + shift * root * u)

        u = bounded.descent(damped, rhs * root, (low, high), accuracy, active)
        return jnp.where(u <= low, room[0], jnp.where(u >= high, room[1], u * root))

    return _Hessian(diagonal, times, minimum)
