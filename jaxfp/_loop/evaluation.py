"""The one place where the loop evaluates f and g, and takes their higher derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import low_rank, rows
from .._arrays import vec as v
from .._arrays.control import unhoisted
from .._arrays.linear import random_signs
from .._arrays.vec import Vec
from .._methods.base import Evaluation
from .._nlp import Curvature, Hessian, Point, Problem
from .._resizing.formula import shape_from_derivatives

# From x to ((df, dg), (f, g)). Given weights for several rows too, dg is the slope of their sum.
Slopes = Callable[..., tuple[tuple[Vec, Vec], tuple[Array, Array]]]

# Random products that estimate the size of each row of a coupled Hessian.
_PROBES = 3
# Where a product is costly, this many at once cost little more, and may show the whole Hessian.
_SKETCH = 30


class Evaluated(NamedTuple):
    trial: Evaluation
    curvature: Curvature | None  # for the KKT test: each slope's change per unit of its variable
    passes: int  # through f and g, for derivatives beyond the first


def evaluate(
    problem: Problem, slopes: Slopes, x: Vec, mu: Array, lengths: Callable[[Vec], Vec], seed: Array
) -> Evaluated:
    """`mu` is the multiplier of the step that led to x.

    `lengths` gives the scale of the next move, and `seed`, a count, varies the random products.
    """
    if not problem.structure.piecewise:
        return _evaluate(problem, slopes, x, mu, lengths, seed)
    shift = problem.just_inside(x) - x
    done = _evaluate(problem, lambda y, *weights: slopes(y + shift, *weights), x, mu, lengths, seed)
    point = _steep_gain(problem, done.trial)
    point = point if problem.structure.linear else _steep_price(problem, point, shift)
    return done._replace(trial=done.trial._replace(point=point))


def _steep_gain(problem: Problem, trial: Evaluation) -> Point:
    """A slope that is finite only because it was taken just inside a bound is infinite again."""
    point = trial.point
    times: Any = problem.precision.steep
    x, gain = point.x, point.gain
    if trial.curvature is not None:  # less is proof enough if it changes that fast, as of a root
        fast = abs(trial.curvature.of_f * (problem.just_inside(x) - x)) > 0.1 * abs(gain)
        times = v.where(fast, v.full_like(x, 10), times)
    free = problem.free(x)
    scale = jnp.abs(point.f) + v.where(free, abs(gain) * problem.magnitude(x), 0).sum()
    steep = abs(gain) * problem.typical(point) > times * scale
    steep &= ((x <= problem.lower) | (x >= problem.upper)) & problem.can_move(x, gain)
    return point._replace(
        gain=v.where(steep, gain * jnp.inf, gain), finite=point.finite & ~steep.any()
    )


def _steep_price(problem: Problem, point: Point, shift: Vec) -> Point:
    """Likewise at a pole of a violated row, whose price then says nothing of the way out."""
    x, price, p = point.x, abs(point.price), problem.precision
    held = rows.inner(price, v.where(problem.free(x), problem.magnitude(x), 0))
    weight = jnp.where(problem.violation(point.g) > 0, 1 / (jnp.abs(point.g) + held), 0)
    # Halfway, on a log scale, from the shift to the size of x.
    length = v.sqrt(abs(shift) * v.maximum(abs(x), 1))
    steep = (rows.scaled(price, weight) * length > 0.1) & (price > p.negligible**-0.5)
    steep &= ((x <= problem.lower) | (x >= problem.upper)) & (
        rows.scaled(point.price, point.g) * shift < 0
    )
    return point._replace(
        price=v.where(steep, point.price * jnp.inf, point.price), finite=point.finite & ~steep.any()
    )


def _evaluate(
    problem: Problem, slopes: Slopes, x: Vec, mu: Array, lengths: Callable[[Vec], Vec], seed: Array
) -> Evaluated:
    if not problem.exact:
        gradients, values = slopes(x)
        return Evaluated(Evaluation(problem.point(x, *values, *gradients)), None, 0)
    if problem.structure.separable:
        return _separable(problem, slopes, x, mu, unhoisted(seed >= 0, v.full_like(x, 1)))
    return _coupled(problem, slopes, x, mu, lengths(x), seed)


def _separable(problem: Problem, slopes: Slopes, x: Vec, mu: Array, ones: Vec) -> Evaluated:
    linear, passes = problem.structure.linear, 1 if problem.structure.quadratic else 3
    try:
        (f, g), derivatives = _derivatives(slopes, x, ones, passes)
    except (NotImplementedError, TypeError, ValueError):  # JAX has no rule for so many
        (f, g), derivatives = _derivatives(slopes, x, ones, 1)
    point, shape = problem.point(x, f, g, *derivatives[0]), None
    if len(derivatives) > 2:
        # Without a multiplier yet, each variable's own return weighs g.
        idle, unit = (mu == 0).all(), jnp.ones_like(mu) if point.scale is None else 1 / point.scale
        weight = v.where(idle, abs(point.gain / rows.combine(abs(point.price), unit)), 1).or_zero()
        weight, mu = v.where(v.equal(weight, 0), 1, weight), jnp.where(idle, unit, mu)
        higher = (
            of_f if linear else of_f + rows.combine(of_g, mu) * weight
            for of_f, of_g in derivatives[1:]
        )
        shape = shape_from_derivatives(x, *higher)
    of_f, of_g = derivatives[1]
    curvature = Curvature(of_f.or_zero(), None if linear else of_g.or_zero(), shape)
    return Evaluated(Evaluation(point, curvature), curvature, len(derivatives) - 1)


def _derivatives(
    slopes: Slopes, x: Vec, ones: Vec, passes: int
) -> tuple[Any, list[tuple[Vec, Vec]]]:
    """(f, g), their gradients, and so many further derivatives of each.

    Each slope depends on its own variable, so its derivative along ones is the next derivative.
    """

    def highest(x: Vec, passes: int) -> tuple[Any, Any]:
        if passes == 0:
            gradients, values = slopes(x)
            return gradients, (values, [])
        below, top, (values, rest) = jax.jvp(
            lambda x: highest(x, passes - 1), (x,), (ones,), has_aux=True
        )
        return top, (values, [*rest, below])

    top, (values, rest) = highest(x, passes)
    return values, [*rest, top]


def _coupled(
    problem: Problem, slopes: Slopes, x: Vec, mu: Array, length: Vec, seed: Array
) -> Evaluated:
    """Products with the Hessians reuse the work of the evaluation."""
    linear = problem.structure.linear

    def gradients(x: Vec) -> tuple[tuple[Vec, Vec | None], tuple]:
        if problem.several:  # their curvature joins f's, so that one product serves them all
            (df, dg), values = slopes(x, mu)
            return (df if linear else df + dg, None), (*values, df, None)
        (df, dg), values = slopes(x)
        return (df, None if linear else dg), (*values, df, dg)

    _, products, first = jax.linearize(gradients, x, has_aux=True)
    if problem.several:
        first = (*first[:3], slopes(x)[0][1])
    point, size = problem.point(x, *first), v.where(problem.free(x), problem.size(x), 0)
    sketched = problem.structure.costly and linear
    count = min(_SKETCH, x.size + 2) if sketched else _PROBES

    downhill = v.sign(point.gain - point.cost(mu))

    # The last two are at the scale of the KKT test. Random signs may cancel in a row, but those
    # of the slopes do not where the slopes are only the rounding of x.
    def direction(k: Array) -> Vec:
        signs = v.where(k > count, downhill, random_signs(x, k + seed * (count + 1)))
        return signs * v.where(k < count, length, size)

    directions = jax.vmap(direction)(jnp.arange(count + 2, dtype=jnp.int32))
    of_f, of_g = jax.vmap(products)(directions)
    head = v.lift(lambda a: a[:count])
    last = v.lift(lambda a: jnp.where(abs(a[-1]) > abs(a[-2]), a[-1], a[-2]))
    mean = v.lift(
        lambda a: abs(a).mean(0) if sketched else functools.reduce(jnp.add, abs(a)) / count
    )

    def curvature(measure: Callable[[Vec], Vec], scale: Vec) -> Curvature:
        in_g = None if of_g is None else (measure(of_g) / scale).or_zero()
        return Curvature((measure(of_f) / scale).or_zero(), in_g, None)

    def hessian(mu: Array) -> Hessian:
        def product(d: Vec) -> Vec:
            in_f, in_g = products(d)
            return in_f if in_g is None else in_f + in_g * mu

        return low_rank.nystrom(head(directions), head(of_f), product) if sketched else product

    sizes = curvature(lambda a: mean(head(a)), length)
    return Evaluated(Evaluation(point, sizes, hessian), curvature(last, size), count + 2)
