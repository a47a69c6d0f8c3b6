"""The multipliers of one row or of several dense ones, and the step if no move can meet them.

Their multipliers then grow without limit. So several rows are made elastic: the step minimises f
plus a steep penalty on the squares of their relative violations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.control import loop, select
from .._arrays.precision import Precision
from .._nlp import Point, Problem, violation
from .._nlp.rows import cancellation
from . import multiplier
from .dual_newton import Dual, Search
from .formula import Model
from .multiplier import Allocation

# The most that the penalty of restoration grows by in a step.
_PENALTY_GROWTH = 10.0
# Rows are redundant if their singular value is below this part of what rounded data may leave.
_REDUNDANT = 0.03


class _State(NamedTuple):
    search: Search
    worth: Array  # of all the variables, in the units of f
    elastic: Array
    floor: Array  # see `Dual`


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

    p, length, zeros = model.precision, model.length, jnp.zeros_like(guess)
    assert length is not None
    worth = v.dot(abs(model.grad) + abs(model.curvature.of_f) * length, length) + p.tiny
    owed = violation(model.g, equality) / row_scale
    weight = penalty(model.g, equality, scale, row_scale)
    # With this slack, the first search finds the least multiple of the guess that will do.
    slack = model.rounding and model.rounding * jnp.minimum(model.jac.abs_mv(length) / row_scale, 1)
    dual = Dual(model, row_scale, jnp.where(equality, -jnp.inf, zeros), zeros + jnp.inf)

    dearest = zeros + weight * owed.max()
    again = dual.begin(zeros, jnp.sign(model.g) * owed * weight, dearest, active)

    def improve(state: _State) -> _State:
        old, total, elastic, floor = state
        first = old.steps == 0
        posed = dual._replace(compliance=jnp.where(elastic, 1 / weight, 0), floor=floor)
        s, unbounded = posed.improved(old, jnp.where(first, slack, 0))
        paid = v.dot(abs(model.grad - s.grad), length)
        total = jnp.where(first & ~unbounded, worth + paid, total)
        runaway = (first & unbounded) | ~(jnp.abs(s.mu).max() <= total / p.eps**0.5)
        runaway &= ~elastic & (owed.max() > p.noise) & ~(s.residual <= p.tol / 4)
        if model.rounding:
            slow = ~(s.residual < old.residual / 2) | (floor < model.rounding / 3)
            s, floor = _beside_rounding(model.rounding, s, floor, slow & ~elastic)
        s = select(runaway, again._replace(move=s.move), s)
        return _State(s, total, elastic | runaway, floor)

    # The first search scales the guess as a whole, which may be wrong by any factor.
    search = dual.begin(zeros, guess * row_scale, jnp.abs(scale) * row_scale, active)
    start = _State(search, worth, jnp.asarray(False), jnp.full_like(worth, model.rounding / 3))
    s, _, elastic, _ = loop(lambda s: ~s.search.done, improve, start, active)
    return Allocation(s.move.value, jnp.nan_to_num(s.mu / row_scale, posinf=0, neginf=0), elastic)


def _beside_rounding(rounding: float, s: Search, old: Array, slow: Array) -> tuple[Search, Array]:
    """Once the steps are slow, their curvature tells nearly dependent rows from redundant ones.

    The former need a lower floor. A conflict of the latter that rounded data would explain ends the
    search.
    """
    redundant = ~(s.step.curvature > (_REDUNDANT * rounding) ** 2)
    floor = jnp.fmin(jnp.where(slow, s.step.curvature / 10, 1), rounding / 3)
    stalls = jnp.where(floor < old / 10, 0, s.stalls)  # it is yet to be tried
    ended = slow & redundant & (s.residual <= rounding)
    return s._replace(stalls=stalls, done=s.done | ended), floor
