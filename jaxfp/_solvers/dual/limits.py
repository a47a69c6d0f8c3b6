"""How far each variable may move: the safeguard of its own search in one dimension.

A variable that goes far past its minimum has bracketed it, and comes back by bisection. Its radius
is negative for the step after that, in which it halves once more; from then on it grows again,
since the minimum moves with the multipliers.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Box, Curvature, Logistic, Point, Problem, Shape, Sizes, poles
from .trial import Blame, Step, Trial

# The most that a step may multiply a variable by; or enough to take every other one's share.
_FACTOR = 2e4
# The growth of a radius that holds its variable back; and of one far short of Newton's step.
_GROWTH, _LEAP = 3.0, 1e3
# Without curvature, |dx| <= 3 x + 1.5 budget / (n |dg/dx|). x^3 too has none at zero.
_SHARES = 1.5
# The part of that which a concave variable may take. More leads S-curves to worse local minima.
_CONCAVE = 0.3
# The least length of an empty variable, as a part of its value.
_VISIBLE = 1e-3
# A rejection is blamed on the variables that did all but this part of the harm.
_BLAMELESS = 0.1
# Rejections in a row after which an infinite slope on a bound is no longer taken for a pole.
_REJECTIONS = 2
# Steps without progress after which even a move as short as noise may have overshot.
_IDLE = 2


class Share(NamedTuple):
    """An equal share of the resources, which gives a length to a variable that is empty."""

    row_scale: Array  # per variable
    jac: Vec  # of the one row, or of one that stands for several
    most: Array  # a slope that is zero on a bound is only tiny just inside it

    @classmethod
    def of(cls, problem: Problem, point: Point) -> "Share":
        pooled, p = problem.rows.pooled(point), problem.precision
        most = p.negligible**-0.5 if problem.structure.piecewise else jnp.inf
        return cls(problem.equal_share(pooled), pooled.jac, jnp.asarray(most, point.f.dtype))

    def each(self, x: Vec) -> Vec:
        """1 where no row gives one, and never so short as to be lost in the rounding of x."""
        share = self.row_scale / abs(self.jac)
        return v.maximum(v.where((share > 0) & (share < self.most), share, 1), _VISIBLE * abs(x))

    def length(self, box: Box, sizes: Sizes, x: Vec) -> Vec:
        amount = sizes.amount(x)
        return v.where(amount > box.margin(box.lower), amount, self.each(x))


class Limits(NamedTuple):
    """The move limits of `Model`. Each pass works them out, which costs less than storing."""

    x: Vec
    box: Box
    sizes: Sizes
    radius: Vec
    factor: Array | float  # the most that a length may grow by
    share: Share
    curvatures: tuple[Vec, ...]  # of f, and of g; none if the model is the problem

    @classmethod
    def of(cls, problem: Problem, point: Point, curvature: Curvature, step: Step) -> "Limits":
        of_f, of_g, _ = curvature
        both = (of_f,) if of_g is None else (of_f, of_g.rmv(jnp.ones_like(point.g)))
        curvatures = () if problem.structure.quadratic else both
        factor = max(_FACTOR, 2.0 * point.x.size) * _shortfall(problem, point)
        share = Share.of(problem, point)
        return cls(
            point.x, problem.reach, problem.sizes, step.radius.value, factor, share, curvatures
        )

    @property
    def _far(self) -> Vec:
        length = self.share.length(self.box, self.sizes, self.x)
        far = length * self.factor
        if self.curvatures:
            # A linear variable absorbs any error in the others' models, and nothing brings it back.
            of_f, *of_g = self.curvatures
            linear = functools.reduce(operator.and_, (v.equal(h, 0) for h in of_g), of_f <= 0)
            near = self.sizes.amount(self.x) * _GROWTH + self.share.each(self.x) * _SHARES
            far = v.where(linear, v.where(of_f < 0, near * _CONCAVE, near), far)
        return v.minimum(abs(self.radius), far)

    @property
    def down(self) -> Vec:
        return v.maximum(self.box.lower - self.x, -self._far)

    @property
    def up(self) -> Vec:
        return v.minimum(self.box.upper - self.x, self._far)


def _shortfall(problem: Problem, point: Point) -> Array | float:
    """How many times larger its variables must become, for the worst of several linear rows."""
    if point.scale is None or not problem.structure.linear:
        return 1.0
    owed = problem.rows.violation(point.g)
    held = jnp.maximum(point.scale - owed, problem.precision.eps * point.scale)
    return jnp.maximum((owed / held).max(), 1)


def moved(problem: Problem, x: Vec, move: Vec, shape: Shape | Logistic | None) -> Vec:
    """x + move, short of a pole of the model that rounding alone would reach."""
    box = problem.reach
    if shape is not None:
        move = shape.short_of_poles(move, problem.precision.eps**0.6)
    # A variable within the margin of a bound may be there because the bound itself is singular.
    return v.where(box.can_move(x, move), box.displace(x, move), x)


def after_acceptance(problem: Problem, step: Step, trial: Trial, idle: Array) -> Vec:
    """The next radius."""
    p, point, move, radius = problem.precision, trial.point, step.move, step.radius.value
    back, length = -point.descent(step.mu) * v.sign(move), abs(move)
    slopes, h = problem.slope_size(point, step.mu), trial.curvature.at(step.mu)
    overshot = back > v.clip(h * length / 2, p.tol * slopes, 0.9 * slopes)
    # A move of mere noise says nothing, unless the steps go back and forth without progress.
    overshot &= (length > p.eps**0.5 * abs(point.x)) | (idle > _IDLE)
    bisecting = (radius < 0) & (length > -0.9 * radius)
    # Newton's step says nothing of the way to a kink.
    hindered = (h > 0) & (h * length * _LEAP**2 < -back) & (not problem.structure.piecewise)
    wider = v.maximum(2 * abs(radius), v.where(hindered, _LEAP * length, _GROWTH * length))
    wider = v.where(bisecting, length / 2, wider)
    radius = v.where(overshot, -length / 2, wider)
    # From one kink to another, `pieces` does the bisection.
    return radius if problem.piece is None else v.where(problem.piece.on, jnp.inf, radius)


def after_rejection(problem: Problem, step: Step, trial: Trial, blame: Blame) -> tuple[Vec, Vec]:
    """The next point and radius. Only the variables to blame go back, at the same multipliers."""
    box, point, origin, move = problem.box, trial.point, step.origin.value, step.move
    singular, harm = ~point.finite_slopes, -point.descent(step.mu) * move
    share = _BLAMELESS / move.size * jnp.fmin(trial.rise, jnp.abs(step.f) + trial.worth)
    blamed = (singular | (harm > share) | blame.variables) & (abs(move) > 0)

    # Halfway back; after a leap, halfway on a log scale; and further with each rejection.
    amount = problem.sizes.magnitude(origin)
    most = jnp.exp2(-jnp.exp2(step.rejections.astype(move.dtype)))
    part = v.minimum(v.where(amount > 0, v.sqrt(amount / abs(move)), 1), most)
    radius = abs(move) * v.where(part < 0.5, v.sqrt(part) / 4, -part)

    on_pole = singular & box.on_bound(point.x) & (step.rejections < _REJECTIONS)
    beside = box.just_inside(origin + poles.short_of(move))
    x = v.where(on_pole, beside, v.where(blamed | blame.everyone, origin + part * move, point.x))
    return x, v.where(blamed, v.where(on_pole, -abs(move), radius), step.radius.value)
