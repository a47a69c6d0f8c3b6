"""Turn any start into one with finite, informative slopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._certificate.kkt import Verdict, is_worse
from ..._nlp import Point, Problem

# Each try shrinks far more than the last, so a few cover ten orders of magnitude.
_TRIES = 5
# The step off a bound, as a part of the variable's typical size; and its growth if too short.
_STEP, _GROWTH = 0.01, 30.0
# A step that multiplies f or the violation by this much is taken back.
_OVERSHOOT = 1e3


class Start(NamedTuple):
    """The values at the user's start, and the search for a usable point near it."""

    f: Array
    g: Array
    flat: Array  # it is usable, but a point beside it may say more
    tries: Array
    found: Array

    @classmethod
    def blank(cls, point: Point) -> "Start":
        no = jnp.asarray(False)
        return cls(point.f, point.g, no, jnp.int32(0), no)

    def take(self, problem: Problem, point: Point) -> tuple["Start", Array]:
        """Take in an evaluation. Also returns whether to give up."""
        given = (self.tries == 0) & ~self.found
        f, g = jnp.where(given, point.f, self.f), jnp.where(given, point.g, self.g)
        flat = jnp.where(given, point.finite & point.flat, self.flat)
        gap, old_gap = problem.rows.violation(point.g), problem.rows.violation(g)
        # With no scale to go by, the step off a bound may have been far too long.
        overshot = ((gap > _OVERSHOOT * jnp.abs(g)) & (g != 0)).any()
        overshot |= (point.f > _OVERSHOOT * jnp.abs(f)) & (f != 0)
        overshot &= self.tries < _TRIES
        # The point beside a flat start must be no worse, or the next try is the start again.
        worse = jnp.where((old_gap > 0).any(), False, point.f > f) & (self.tries == 1)
        usable = point.finite & ~(given & _at_pole(problem, point).any())
        found = self.found | (usable & ~jnp.where(flat, given | worse, overshot))
        # NaN in the data of a linear g spoils g everywhere.
        hopeless = (self.tries >= _TRIES) | (jnp.isnan(point.g).any() & problem.structure.linear)
        return Start(f, g, flat, self.tries + ~found, found), ~found & hopeless

    def beats(self, problem: Problem, point: Point, verdict: Verdict) -> Array:
        """A stationary point that is worse than a feasible start is no answer."""
        feasible = (problem.rows.violation(self.g) == 0).all()
        return feasible & is_worse(problem, point, verdict, self.f)

    def next(self, problem: Problem, point: Point) -> Vec:
        return v.where(
            self.flat & (self.tries > 1), problem.start, retreat(problem, point, self.tries - 1)
        )


def _at_pole(problem: Problem, point: Point) -> Vec:
    """Within rounding of a bound, with a slope so steep that no model of it could be formed."""
    x, p = point.x, problem.precision
    gap = v.minimum(x - problem.box.lower, problem.box.upper - x)
    steep = v.maximum(abs(point.grad), abs(point.row_sum)) > p.huge
    return (gap > 0) & (gap < p.noise * abs(x)) & steep


def retreat(problem: Problem, point: Point, tries: Array) -> Vec:
    """Where to try next: the variables to blame leave their bound, or else change their size."""
    x, lower, upper = point.x, problem.box.lower, problem.box.upper
    singular = ~point.finite_slopes
    overshot = point.finite & (tries > 0) & ~v.equal(x, problem.start)
    count = v.count(singular, x.dtype)
    blamed = singular | overshot | ((count == 0) & ~point.finite)
    visible = problem.precision.eps**0.5 * abs(x)  # a shorter step could be lost in rounding
    step = v.minimum(v.maximum(_STEP * problem.typical(point), visible), _STEP * (upper - lower))

    steep = v.equal(point.grad, -jnp.inf) | v.equal(point.row_sum, -jnp.inf)
    steep &= (problem.start <= lower) | (count < x.size)
    grown = v.minimum(lower + (x - lower) * _GROWTH, x / 2 + upper / 2)
    empty = v.where(
        problem.box.on_bound(problem.start), problem.start, v.clip(v.full_like(x, 0), lower, upper)
    )
    shrunk = empty + (x - empty) * jnp.exp2(-jnp.exp2(tries.astype(x.dtype) + 1))
    resized = v.where(steep, grown, v.where(blamed, shrunk, x))
    leaves = (problem.box.on_bound(x) & (blamed | point.flat)) | _at_pole(problem, point)
    moved = v.where(leaves, v.where(x - lower <= upper - x, x + step, x - step), resized)
    # Where a violated g has no slope, no bound need be the cause. The way down for f is a guess.
    level = point.flat & (problem.rows.violation(point.g) > 0).any() & ~problem.box.on_bound(x)
    moved = v.where(level, v.where(point.grad > 0, x - step, x + step), moved)
    # NaN in the start is a mistake, and stays.
    return v.clip(v.where(v.isnan(moved) & ~v.isnan(x), empty, moved), lower, upper)
