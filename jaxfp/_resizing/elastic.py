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
from .._arrays.precision import OF_ONE_NUMBER, REDUNDANT, Precision
from .._nlp import Point, Problem, violation
from .._nlp.rows import cancellation
from . import multiplier
from .dual_newton import Dual, Search
from .formula import Model
from .multiplier import Allocation

# The most that the penalty of restoration grows by in a step.
_PENALTY_GROWTH = 10.0
# A multiplier has gone far if it moved by this part of its radius.
_FAR = 0.05


class _State(NamedTuple):
    search: Search
    worth: Array  # of all the variables, in the units of f
    elastic: Array
    ridge: Array  # see `Dual`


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
    dual = Dual.of(model, row_scale, jnp.where(equality, -jnp.inf, zeros), zeros + jnp.inf)

    dearest = zeros + weight * owed.max()
    again = dual.begin(zeros, jnp.sign(model.g) * owed * weight, dearest, active)

    def improve(state: _State) -> _State:
        old, total, elastic, ridge = state
        first = old.steps == 0
        posed = _damped(dual, ridge)._replace(compliance=jnp.where(elastic, 1 / weight, 0))
        s, unbounded = posed.improved(old, jnp.where(first, slack, 0))
        paid = v.dot(abs(model.grad - s.grad), length)
        total = jnp.where(first & ~unbounded, worth + paid, total)
        runaway = (first & unbounded) | ~(jnp.abs(s.mu).max() <= total / p.eps**0.5)
        runaway &= ~elastic & (owed.max() > p.noise) & ~(s.residual <= p.tol / 4)
        if model.rounding:
            s, ridge = _beside_rounding(dual, old, s, ridge, ~elastic)
        s = select(runaway, again._replace(move=s.move), s)
        return _State(s, total, elastic | runaway, ridge)

    # The first search scales the guess as a whole, which may be wrong by any factor.
    radius = jnp.maximum(jnp.abs(scale) * row_scale, worth)  # f may have no slope at the start
    search = dual.begin(zeros, guess * row_scale, radius, active)
    start = _State(search, worth, jnp.asarray(False), jnp.full_like(worth, dual.ridge))
    s, _, elastic, _ = loop(lambda s: ~s.search.done, improve, start, active)
    return Allocation(s.move.value, jnp.nan_to_num(s.mu / row_scale, posinf=0, neginf=0), elastic)


def _damped(dual: Dual, ridge: Array) -> Dual:
    """Nearly dependent rows need less damping. Redundant ones keep that by their radii."""
    redundant = 10 * ridge < (REDUNDANT * dual.model.rounding) ** 2
    return dual._replace(ridge=ridge, floor=jnp.where(redundant, dual.floor, ridge))


def _beside_rounding(
    dual: Dual, old: Search, new: Search, ridge: Array, active: Array
) -> tuple[Search, Array]:
    """The search and the next ridge. Once the steps are slow, that falls below their curvature.

    Rows that are redundant in the free variables may conflict by the rounding of their data. That
    ends the search, if the multipliers can go far along the conflict and no variable comes free.
    """
    rounding = dual.model.rounding
    slow = active & (~(new.residual < old.residual / 2) | (ridge < dual.ridge))

    def is_conflict(s: Search, most: float) -> Array:
        return slow & (s.residual <= most) & ~(s.step.curvature > (REDUNDANT * rounding) ** 2)

    # If it rose again so near the end, the steps could zigzag for ever.
    most = jnp.where(new.residual <= rounding, ridge, dual.ridge)
    lower = jnp.where(slow, jnp.fmin(new.step.curvature / 10, most), dual.ridge)
    stalls = jnp.where(lower < ridge / 10, 0, new.stalls)  # it is yet to be tried
    new = new._replace(stalls=stalls, done=new.done | is_conflict(new, OF_ONE_NUMBER * rounding))
    # No variable came free if only the damping ended the line search.
    step, change = old.step, jnp.abs(new.mu - old.mu)
    damped = 3 * step.stiffness * change.sum() > 2 * step.slope * jnp.abs(step.direction).sum()
    in_vain = is_conflict(old, rounding) & damped & (change > _FAR * step.radius).any()
    return select(in_vain, old._replace(done=in_vain), new), lower
