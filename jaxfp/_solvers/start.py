"""Turn any start into one with finite, informative slopes."""

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.vec import Vec
from .._nlp import Point, Problem

# Each try resizes far more than the last, so a few cover many orders of magnitude.
TRIES = 5
# The step off a bound or a stationary point, as a part of the variable's length.
_STEP = 0.01


def next_try(problem: Problem, point: Point, start: Vec, length: Vec, tries: Array) -> Vec:
    """The variables to blame leave their bound, or else change their size."""
    x, box = point.x, problem.box
    visible = problem.precision.eps**0.5 * abs(x)  # a shorter step could be lost in rounding
    step = v.minimum(v.maximum(_STEP * length, visible), _STEP * (box.upper - box.lower))
    up = v.where(box.free(x), ~(point.grad > 0), ~box.can_fall(x))
    beside = x + v.where(up, step, -step)

    # Too near a pole, a slope is infinite and points away from it. Otherwise x is too large.
    empty = v.where(box.on_bound(start), start, box.clip(v.full_like(x, 0)))
    gap, factor = x - empty, jnp.exp2(jnp.exp2(tries.astype(x.dtype) + 1))
    near = v.equal((point.grad + point.row_sum) * v.sign(gap), -jnp.inf)
    near &= ~(point.f + point.g.sum() == -jnp.inf)
    grown = v.sign(gap) * v.minimum(v.maximum(abs(gap) * factor, step), box.room(empty, gap) / 2)
    resized = empty + v.where(near, grown, gap / factor)

    # Where no slope is to blame for a value that is not finite, all variables are.
    blamed = ~point.finite_slopes | (~jnp.isfinite(point.f + point.g.sum()) & (tries > 0))
    moved = v.where(blamed, v.where(box.free(x), resized, beside), x)
    return box.clip(v.where(v.isnan(x), x, v.where(point.finite, beside, moved)))
