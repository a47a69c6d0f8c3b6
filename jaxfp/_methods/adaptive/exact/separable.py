"""Exact curvature for separable variables: their own derivatives, and how far to trust them.

The derivatives go into the resizing formula as they are. Where the formula is not exact, some
among very many variables always go astray, so three things rein them in:

- After a rejected step, no length may grow, and no gap to a bound shrink, by more than a common
  factor. Each step that passes squares that factor.
- A variable without curvature may move a few times as far as it last did.
- A variable that went far past its own minimum comes back by at most half of its move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays import vec as v
from ...._arrays.vec import Vec
from ...._nlp import Problem
from ...base import Evaluation
from ..source import FACTOR_SEPARABLE, Review, Supply

# The common factor after a rejection; further ones lower it to its root.
_FACTOR_REJECTED = 3.0
# The growth of a move without curvature: while it seeks its minimum, and once it has passed it.
# The second is below 2, so that it and the halving converge.
_SEEKING, _BRACKETED = 4.0, 1.2


class Trust(NamedTuple):
    factor: Array
    bracketed: Vec


def init(problem: Problem) -> Trust:
    return Trust(jnp.zeros((), problem.start.dtype), v.falses_like(problem.start))


def supply(problem: Problem, s: Trust, review: Review, trial: Evaluation) -> Supply:
    point, move, curvature, p = review.point, review.move, trial.curvature, problem.precision
    assert curvature is not None
    slopes, h = problem.slope_size(point, review.mu), curvature.at(review.mu)
    # A tie between straight lines, broken only by rounding, must not send them far.
    floor = 2 * p.noise * slopes / review.length
    if not problem.several:
        curvature = curvature._replace(of_f=v.where(abs(curvature.of_f) > 0, curvature.of_f, floor))
    if problem.structure.quadratic:  # the model is the problem
        return Supply(curvature, None, point.g, FACTOR_SEPARABLE, None, lambda _: s)

    back = (point.cost(review.mu) - point.gain) * v.sign(move)
    overshot = (back > h * abs(move) / 2) & (back > p.tol * slopes)
    overshot &= review.passed & (abs(move) > p.eps**0.5 * abs(point.x))

    factor = jnp.where(review.passed, jnp.minimum(s.factor**2, FACTOR_SEPARABLE), s.factor)
    lowered = jnp.where(s.factor > _FACTOR_REJECTED, _FACTOR_REJECTED, _FACTOR_REJECTED**0.5)
    factor = jnp.where(review.first, FACTOR_SEPARABLE, jnp.where(review.accepted, factor, lowered))

    flat, last = v.equal(h, 0), v.where(review.passed, abs(move), 0)
    bracketed = ~review.first & (s.bracketed | (overshot & flat)) & (not problem.several)
    reach = v.maximum(_SEEKING * last, review.length)
    reach = v.where(flat, v.where(bracketed & (last > 0), _BRACKETED * last, reach), jnp.inf)

    def limit(gap: Vec) -> Vec:
        held_back = (factor < FACTOR_SEPARABLE) & (gap > p.eps**0.5 * review.length)
        return v.where(held_back, v.minimum(reach, gap * (1 - 1 / factor)), reach)

    limits = limit(point.x - problem.lower), limit(problem.upper - point.x)
    state = Trust(factor, bracketed)
    return Supply(curvature, None, point.g, factor, overshot, lambda _: state, limits)
