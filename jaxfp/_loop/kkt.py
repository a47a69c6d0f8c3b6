"""The KKT test: the multiplier that a point implies, and how far it is from optimal.

The residual is a backward error. It is the largest relative change, in any slope
or any variable, that is needed to make the point optimal; so it has no units.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import rows
from .._arrays import vec as v
from .._arrays.vec import Vec
from .._nlp import Curvature, Point, Problem

# How much of a relative change in x the residual allows for. Below 1, so that a
# badly conditioned problem is still solved to about the tolerance in x.
_CURVATURE_WEIGHT = 0.01
# The part of its way to a bound over which a variable's slope is trusted to stay straight.
_STRAIGHT = 1e-3


class Verdict(NamedTuple):
    multiplier: Array
    residual: Array  # NaN at a point that is not finite
    imbalance: Array  # g, relative to the resource that the free variables hold
    resource: Array  # the denominator of the imbalance
    cornered: Array  # no variable can ease a violation


def judge(
    problem: Problem, point: Point, curvature: Curvature | None, mu: Array, tol: Array
) -> Verdict:
    """Test a point. Several rows are tested with `mu`, the multipliers of the step that led there.

    At an interior minimum that the constraint does not touch, gain and mu * price both vanish,
    and their relative difference says nothing. The curvature gives them a scale.
    """
    x, gain, length = point.x, point.gain, _resolution(problem, point.x)
    resource = _resource(problem, point, curvature)
    imbalance = jnp.where(point.g == 0, 0, point.g / resource)
    if problem.several:
        own = abs(gain) + (0.0 if curvature is None else abs(curvature.of_f) * length)
        mu = _significant(problem, point, own, mu, tol)
        cornered = _cornered(problem, point, mu)
    else:
        mu, cornered = _multiplier(problem, point, curvature, length * (tol / 2))
    infeasibility = jnp.where(mu == 0, problem.violation(imbalance), jnp.abs(imbalance)).max()

    slope = gain - point.cost(mu)
    scale = 0.0 if curvature is None else abs(curvature.at(mu)) * length
    error = abs(slope) / (abs(gain) + problem.cost_size(point, mu) + scale)
    tested = problem.can_move(x, slope)
    if problem.several:  # whose multipliers can overflow, and leave a slope without a sign
        tested |= v.isnan(slope) & (problem.lower < problem.upper)
    stationarity = v.where(tested, v.where(error < 1, error, 1), 0).max()
    residual = jnp.maximum(stationarity, jnp.minimum(infeasibility, 1))
    return Verdict(mu, jnp.where(point.finite, residual, jnp.nan), imbalance, resource, cornered)


def _multiplier(
    problem: Problem, point: Point, curvature: Curvature | None, change: Vec
) -> tuple[Array, Array]:
    """The multiplier that suits a point best, and whether the point is cornered.

    It is at least the return of any variable that could take more of the resource, and at most
    that of any variable that could give some back.
    """
    low, high = _returns(point, curvature, change)
    least = v.where(problem.can_move(point.x, point.price), low, -jnp.inf).max()
    most = v.where(problem.can_move(point.x, -point.price), high, jnp.inf).min()
    mu = jnp.where(least > most, least / 2 + most / 2, least)
    unknown = problem.precision.largest
    mu = jnp.where(mu <= -unknown, most, mu) if problem.equality else jnp.maximum(mu, 0)
    cornered = jnp.where(point.g > 0, most == jnp.inf, least == -jnp.inf)
    return jnp.where(jnp.abs(mu) < unknown, mu, 0), cornered


def _significant(problem: Problem, point: Point, own: Vec, mu: Array, tol: Array) -> Array:
    """Zero for each multiplier that shows neither in f nor beside the scale `own` of any slope.

    Such a remnant of rounding would unbalance the variables that f does not depend on.
    """
    worth = v.dot(own, problem.magnitude(point.x))
    beside = rows.largest(point.price * v.where(own > 0, 1 / own, 0))
    share = jnp.maximum(beside, jnp.where(worth > 0, problem.resource(point) / worth, 0))
    return jnp.where(jnp.abs(mu) * share < tol / 8, 0, mu)


def _cornered(problem: Problem, point: Point, mu: Array) -> Array:
    """Farkas's test on the multipliers of a restoration: no variable can lower mu . g to zero."""
    trace, worth = 10 / problem.precision.steep, jnp.abs(mu) * problem.resource(point)
    mu = jnp.where(worth > trace * worth.max(), mu, 0)
    cost, gross = point.cost(mu), rows.combine(abs(point.price), jnp.abs(mu))
    relief = v.where(abs(cost) > trace * gross, abs(cost) * problem.room(point.x, -cost), 0).sum()
    owed = (mu * point.g).sum()
    return (relief < trace * owed) & (owed > problem.precision.tol * worth.sum())


def _resource(problem: Problem, point: Point, curvature: Curvature | None) -> Array:
    """What the free variables hold. One on a bound counts only for the rounding that it brings."""
    x, price, p = point.x, point.price, problem.precision
    # A few roundings in each term, and half an eps for each level of a pairwise sum.
    rounding = (4 + math.log2(x.size) / 2) * p.eps / p.tol * problem.magnitude(x)
    held = v.where(problem.free(x), problem.size(x), rounding) + p.negligible / p.tol
    if problem.structure.linear:
        return rows.inner(abs(price), held)
    # Beside a pole of g, a huge price would pass any violation off as rounding in x.
    x = problem.just_inside(x)
    inside = (x > problem.lower) & (x < problem.upper)
    straight = v.where(inside, problem.room(x, rows.scaled(price, jnp.sign(point.g))), jnp.inf)
    if curvature is not None and curvature.of_g is not None:
        bend = abs(price / curvature.of_g)
        straight = v.where(bend < straight, bend, straight)
    most = straight * (_STRAIGHT / p.tol) + p.negligible / p.tol
    violated = problem.violation(point.g) > 0
    most = rows.scaled(most, jnp.where(violated, 1, jnp.inf).astype(x.dtype))
    return rows.inner(abs(price) * v.minimum(held, most), v.full_like(x, 1))


def _returns(point: Point, curvature: Curvature | None, change: Vec) -> tuple[Vec, Vec]:
    """The least and the most that each return can be, within a change in its variable."""
    gain, price = point.gain * v.sign(point.price), abs(point.price)
    doubt = 0.0 if curvature is None else abs(curvature.of_f) * change
    low, high = gain - doubt, gain + doubt
    if curvature is None or curvature.of_g is None:
        return low / price, high / price
    doubt = abs(curvature.of_g) * change
    low, high = low / (price + doubt * v.sign(low)), high / (price - doubt * v.sign(high))
    unknown = jnp.finfo(price.dtype).max  # not infinite, which would say that none can move
    return v.where(doubt < price, low, -unknown), v.where(doubt < price, high, unknown)


def _resolution(problem: Problem, x: Vec) -> Vec:
    """The change in each variable that counts as a residual of 1."""
    p = problem.precision
    length = _CURVATURE_WEIGHT * problem.size(x) + (p.noise / p.tol) * problem.magnitude(x)
    # Beside a pole of f, a huge curvature would excuse any slope.
    near = problem.free(x) | problem.structure.piecewise
    x = problem.just_inside(x)
    gap = v.minimum(x - problem.lower, problem.upper - x)
    return v.where(near, v.minimum(length, gap * (_STRAIGHT / p.tol)), length)
