"""The KKT test: the multiplier that a point implies, and how far it is from optimal.

The residual is a backward error. It is the largest relative change, in any slope
or any variable, that is needed to make the point optimal; so it has no units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _vec as v
from ._problem import Point, Problem
from ._vec import Vec

# How much of a relative change in x the residual allows for. Below 1, so that a
# badly conditioned problem is still solved to about the tolerance in x.
_CURVATURE_WEIGHT = 0.01
# The part of its way to a bound over which a variable's slope is trusted to stay straight.
_STRAIGHT = 1e-3


class Verdict(NamedTuple):
    multiplier: Array
    residual: Array
    imbalance: Array  # g, relative to the resource that the free variables hold
    resource: Array  # the denominator of the imbalance


def judge(problem: Problem, point: Point, softness: Vec | float, tol: Array) -> Verdict:
    """Test a finite point. `softness` is a scale for slopes that vanish; see `probe`."""
    x, gain, price = point.x, point.gain, point.price
    p = problem.precision
    falls, rises = problem.can_fall(x), problem.can_rise(x)

    # A variable on a bound counts only for the rounding error that it brings to g.
    held = v.where(
        falls & rises, problem.size(x), min(100 * p.noise / p.tol, 0.02) * problem.grain(x)
    )
    if not problem.structure.linear:
        # Beside a pole of g, a huge price would pass any violation off as rounding in x.
        room = v.where(price * jnp.sign(point.g) < 0, x - problem.lower, problem.upper - x)
        violated = falls & rises & (problem.violation(point.g) > 0)
        held = v.where(violated, v.minimum(held, room * (_STRAIGHT / p.tol)), held)
    resource = (abs(price) * (held + p.hair / p.tol)).sum()
    imbalance = jnp.where(point.g == 0, 0, point.g / resource)

    # mu is at least the return of any variable that could take more of the resource,
    # and at most that of any variable that could give some back.
    takes = v.where(price > 0, rises, falls & (price < 0))
    gives = v.where(price > 0, falls, rises & (price < 0))
    doubt = softness * v.sign(price) * (tol / 2)
    least = v.where(takes, (gain - doubt) / price, -jnp.inf).max()
    most = v.where(gives, (gain + doubt) / price, jnp.inf).min()
    mu = jnp.where(least > most, least / 2 + most / 2, least)
    if problem.equality:
        mu = jnp.where(jnp.isneginf(mu), most, mu)
        infeasibility = jnp.abs(imbalance)
    else:
        mu = jnp.maximum(mu, 0)
        infeasibility = jnp.where((mu > 0) | (imbalance > 0), jnp.abs(imbalance), 0)
    mu = jnp.where(jnp.isfinite(mu), mu, 0)

    push = gain - price * mu
    unopposed = v.where(push > 0, rises, falls & (push < 0))
    error = abs(push) / (abs(gain) + abs(price * mu) + softness)
    stationarity = v.where(unopposed, v.where(error < 1, error, 1), 0).max()
    return Verdict(
        mu, jnp.maximum(stationarity, jnp.minimum(infeasibility, 1)), imbalance, resource
    )


def probe(problem: Problem, evaluate: Callable[[Vec], Point], point: Point, mu: Array) -> Vec:
    """Measure, with one evaluation, how much each slope changes per relative change in x.

    At an interior minimum that the constraint does not touch, gain and mu * price
    both vanish, and their relative difference says nothing. This is the scale to use.
    """
    p = problem.precision
    length = p.eps**0.45  # above rounding, and below the accuracy promised in x
    push = point.gain - point.price * mu
    size = problem.size(point.x)
    # Never less than the rounding unit of x; the division below accounts for it.
    step = v.maximum(length * size, p.noise * problem.grain(point.x))
    room = v.where(push < 0, point.x - problem.lower, problem.upper - point.x)
    near = evaluate(point.x + v.sign(v.where(push < 0, push, step)) * v.minimum(step, room / 2))
    change = abs(near.gain - point.gain - (near.price - point.price) * mu)
    weight = _CURVATURE_WEIGHT * size + (p.noise / p.tol) * problem.grain(point.x)
    # Beside a pole of f, a huge curvature would excuse any slope.
    behind = v.where(push < 0, problem.upper - point.x, point.x - problem.lower)
    free = problem.can_fall(point.x) & problem.can_rise(point.x)
    weight = v.where(free, v.minimum(weight, behind * (_STRAIGHT / p.tol)), weight)
    softness = change * (weight / step)
    return v.where(v.isfinite(softness), softness, 0)


def nearly_stationary(problem: Problem, point: Point, mu: Array) -> Array:
    """Whether a start looks like an earlier answer, and is worth a probe before any step."""
    size = v.where(problem.can_fall(point.x) & problem.can_rise(point.x), problem.size(point.x), 0)
    slope = (abs(point.gain - point.price * mu) * size).sum()
    scale = (abs(point.gain) * size).sum() + jnp.abs(point.f)
    # Near a minimum whose value is zero, f vanishes faster than its slope.
    return (slope < 1e-3 * scale) | (slope > 1e3 * jnp.abs(point.f))
