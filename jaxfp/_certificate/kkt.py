"""The KKT test: how far a point and its multipliers are from optimal.

The residual is a backward error. It is the largest relative change, in any slope
or any variable, that is needed to make the point optimal; so it has no units.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.linear_operator import LinearOperator
from .._arrays.vec import Vec
from .._nlp import Curvature, Point, Problem

# A slope is taken to be constant over this part of its variable's distance from a bound.
_TRUSTED = 1e-3
# Resolution of x near a bound, in ulps. With 2, the slope of a logarithm would be excused.
_DIGITS = 1.5
# A variable's own Newton step may be this many times tol, relative to its size.
MOVE = 100.0


class Verdict(NamedTuple):
    multiplier: Array
    residual: Array  # NaN at a point that is not finite
    stationarity: Array  # the largest of the `slope_errors`
    scaled_g: Array  # g / row_scale
    row_scale: Array  # |J| |x| over the free variables


def verdict(problem: Problem, point: Point, mu: Array, curvature: Curvature, tol: Array) -> Verdict:
    # A scale that has overflowed would excuse any violation.
    row_scale = jnp.minimum(
        free_row_scale(problem, point, curvature, tol), problem.precision.largest
    )
    stationarity = slope_errors(problem, point, curvature, mu).max()
    scaled_g = jnp.where(point.g == 0, 0, point.g / row_scale)
    gap = gaps(problem, scaled_g, mu)
    if problem.rounding:
        gap -= jnp.where(gap > 0, rounding_of_rows(problem, point) / row_scale, 0)
    residual = jnp.maximum(stationarity, jnp.minimum(gap.max(), 1))
    residual = jnp.where(point.finite, residual, jnp.nan)
    return Verdict(mu, residual, stationarity, scaled_g, row_scale)


def gaps(problem: Problem, g: Array, mu: Array) -> Array:
    """Each row's violation, or its slack if it has a multiplier."""
    return jnp.where(mu == 0, problem.rows.violation(g), jnp.abs(g))


def rounding_of_rows(problem: Problem, point: Point) -> Array:
    """What rounded data may leave of each row's gap. The slope beside a pole counts for no more."""
    box, x, jac = problem.box, point.x, point.jac
    amount = v.minimum(problem.sizes.absolute(x), _clear(problem, x))
    held = jac.abs_mv(amount)
    if problem.structure.piecewise and not problem.structure.linear:
        # A slope from just inside a bound may be a pole's, if it says that leaving would help.
        outward = v.where(x >= box.upper, amount, 0) - v.where(x <= box.lower, amount, 0)
        held -= (jac.abs_mv(abs(outward)) + jnp.sign(point.g) * jac.mv(outward)) / 2
        held = jnp.maximum(held, 0)
    return held * problem.rounding


def _clear(problem: Problem, x: Vec) -> Vec | float:
    if problem.structure.linear:
        return jnp.inf
    gap = v.minimum(x - problem.box.lower, problem.box.upper - x)
    return v.where(gap > 0, gap * (_TRUSTED / problem.rounding), jnp.inf)


def is_closing(
    problem: Problem, point: Point, verdict: Verdict, last_g: Array, tol: Array
) -> Array:
    """Whether steps may still close a gap that rounded data would excuse. `last_g` may be NaN."""
    if not problem.rounding:
        return jnp.asarray(False)
    now, before = (
        (gaps(problem, g, verdict.multiplier) / verdict.row_scale).max() for g in (point.g, last_g)
    )
    # One that the last step has only just opened is still to be tried.
    return (now > tol) & ~((now > before / 2) & (before > tol))


def slope_errors(problem: Problem, point: Point, curvature: Curvature, mu: Array) -> Vec:
    """The Lagrangian's slope in each variable, relative to its terms, and at most 1.

    At an interior minimum that the constraint does not touch, both terms vanish, and their
    relative difference says nothing. The curvature gives them a scale.
    """
    descent = point.descent(mu)
    h = abs(curvature.at(mu))
    scale = h * resolution(problem, point, h)
    error = abs(descent) / (abs(point.grad) + problem.cost_size(point, mu) + scale)
    # Multipliers can overflow, and leave a slope without a sign.
    tested = problem.box.can_move(point.x, descent) | (v.isnan(descent) & ~problem.box.fixed)
    return v.where(tested, v.where(error < 1, error, 1), 0)


def free_size(problem: Problem, x: Vec) -> Vec:
    """The size of each free variable. One within the tolerance of a bound counts for less."""
    gap = v.minimum(x - problem.box.lower, problem.box.upper - x)
    size = v.minimum(problem.sizes.size(x), gap * (1 / problem.precision.tol))
    return size + problem.precision.negligible


def free_row_scale(
    problem: Problem, point: Point, curvature: Curvature | None, tol: Array
) -> Array:
    """|J| |x| over the free variables. One on a bound counts only for its rounding."""
    x, jac, p = point.x, point.jac, problem.precision
    # A few roundings in each term, and half an eps for each level of a pairwise sum.
    rounding = (4 + math.log2(x.size) / 2) * p.eps / p.tol
    free, magnitude, least = free_size(problem, x), problem.sizes.magnitude(x), p.negligible / p.tol
    if problem.structure.linear:  # these sums are needed elsewhere too
        total = (1 - rounding) * jac.abs_mv(free) + rounding * jac.abs_mv(magnitude)
        return total + least * jac.abs_mv(v.full_like(x, 1))
    held = v.maximum(free, rounding * magnitude) + least
    # Beside a pole of g, a huge slope would pass any violation off as an error in x within tol.
    of_g = None if curvature is None else curvature.of_g
    return _held_near_poles(jac, problem, point, of_g, held, _TRUSTED / jnp.maximum(tol, p.tol))


@functools.singledispatch
def _held_near_poles(
    jac: Vec, problem: Problem, point: Point, of_g: Vec | None, held: Vec, trust: Array
) -> Array:
    """In a violated row, a variable counts only over the length where its slope is constant."""
    box, x, p = problem.box, problem.where_evaluated(point.x), problem.precision
    extent = v.where(box.on_bound(x), jnp.inf, box.room(x, jac.scaled(jnp.sign(point.g))))
    if of_g is not None:
        bend = abs(jac) / abs(of_g)
        extent = v.where(bend < extent, bend, extent)
    violated = problem.rows.violation(point.g) > 0
    most = extent * trust + p.negligible / p.tol
    most = most.scaled(jnp.where(violated, 1, jnp.inf).astype(x.dtype))
    return v.where(most < held, abs(jac * most), abs(jac * held)).mv(v.full_like(x, 1))


@_held_near_poles.register(LinearOperator)
def _by_products(
    jac: Vec, problem: Problem, point: Point, of_g: Vec | None, held: Vec, trust: Array
) -> Array:
    """Without the entries, each variable has one such length for all its violated rows."""
    box, x, p = problem.box, problem.where_evaluated(point.x), problem.precision
    violated = problem.rows.violation(point.g) > 0
    weights = jnp.where(violated, jnp.sign(point.g) / problem.row_scale(point), 0)
    extent = v.where(box.on_bound(x), jnp.inf, box.room(x, jac.rmv(weights)))
    if of_g is not None:
        bend = abs(jac).rmv(jnp.abs(weights)) / abs(of_g).rmv(jnp.abs(weights))
        extent = v.where(bend < extent, bend, extent)
    most = v.minimum(extent * trust + p.negligible / p.tol, held)
    return jnp.where(violated, jac.abs_mv(most), jac.abs_mv(held))


def resolution(problem: Problem, point: Point, h: Vec) -> Vec:
    """The change in each variable that counts as a residual of 1. `h` is its curvature's size."""
    p, box, sizes, x = problem.precision, problem.box, problem.sizes, point.x
    length = problem.curvature_weight * sizes.size(x) + (p.noise / p.tol) * sizes.magnitude(x)
    # Beside a pole of f, a huge curvature would excuse any slope.
    near = box.free(x) | problem.structure.piecewise
    x = problem.where_evaluated(x)
    gap = v.minimum(x - box.lower, box.upper - x)
    # A slope that grows only as log(gap) may balance so near that the last digit of x unsettles it.
    digit = v.minimum(_DIGITS * p.eps * abs(x), _DIGITS / 2 * gap)
    digit = v.where(h * gap * abs(x) * p.eps**0.5 < jnp.abs(point.f), digit, 0)
    return v.where(near, v.minimum(length, v.maximum(gap * _TRUSTED, digit) * (1 / p.tol)), length)


def own_move(problem: Problem, x: Vec, tol: Array | float) -> Vec:
    """A short move, without the guess in `size` at the range of a signed variable."""
    p = problem.precision
    return abs(x) * (MOVE * tol) + problem.sizes.known_magnitude(x) * p.noise + p.negligible


def is_worse(problem: Problem, point: Point, verdict: Verdict, f: Array) -> Array:
    """Whether f at a point is above another value by more than the tolerance explains."""
    p = problem.precision
    worth = jnp.abs(verdict.multiplier) * (jnp.abs(point.g) + p.tol * verdict.row_scale)
    return point.f > f + (p.noise * jnp.abs(point.f) + 2 * worth.sum())
