"""The one place where the loop evaluates f and g, and takes their higher derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._methods.base import Evaluation
from ..._nlp import Curvature, Hessian, Point, Problem, Slopes
from .arrival import Arrival
from .row_sizes import Probes, RowSizes, measured


def first_order(problem: Problem, slopes: Slopes, x: Vec) -> Point:
    gradients, values = _inside(problem, slopes, x)(x)
    return _with_poles(problem, problem.point(x, *values, *gradients), None)


def second_order(
    problem: Problem, slopes: Slopes, arrival: Arrival, length: Vec, old: Probes, count: Array
) -> tuple[Evaluation, RowSizes]:
    """`length` is the scale of the next move, and `count` that of the evaluations so far."""
    x = arrival.x
    point, products = _linearised(problem, _inside(problem, slopes, x), x, arrival.mu)
    found = measured(problem, point, products, arrival, length, old, count)
    # On a bound, x^1.5 has an infinite curvature. With a huge one, the variable can edge off it.
    huge = (problem.slope_size(point, arrival.mu) / (length * problem.precision.tol)).or_zero()
    sizes = found.for_model._replace(of_f=v.where(found.infinite, huge, found.for_model.of_f))

    def hessian(mu: Array) -> Hessian:
        def product(d: Vec) -> Vec:
            in_f, in_g = products(d)
            return v.where(found.infinite, huge * d, in_f if in_g is None else in_f + in_g * mu)

        return product

    trial = Evaluation(_with_poles(problem, point, sizes), sizes, hessian)
    return trial, found


def _linearised(problem: Problem, slopes: Slopes, x: Vec, mu: Array) -> tuple[Point, Any]:
    """The point, and the products with the Hessians of f and g, which reuse its work."""
    linear = problem.structure.linear

    def apart(x: Vec) -> tuple[tuple[Vec, Vec | None], tuple]:
        (grad, jac), values = slopes(x)
        return (grad, None if linear else jac), (*values, grad, jac)

    # The curvature of several rows joins f's, so that one product serves them all.
    def joined(x: Vec) -> tuple[tuple[Vec, Vec | None], tuple]:
        (grad, weighted), values = slopes(x, mu)
        return (grad if linear else grad + weighted, None), (*values, grad)

    _, products, first = jax.linearize(joined if mu.ndim else apart, x, has_aux=True)
    jac = [slopes(x)[0][1]] if mu.ndim else []
    return problem.point(x, *first, *jac), products


def _inside(problem: Problem, slopes: Slopes, x: Vec) -> Slopes:
    if not problem.structure.piecewise:
        return slopes
    shift = problem.box.just_inside(x) - x
    return lambda y, *weights: slopes(y + shift, *weights)


def _with_poles(problem: Problem, point: Point, curvature: Curvature | None) -> Point:
    """A slope that is finite only because it was taken just inside a bound is infinite again."""
    if not problem.structure.piecewise:
        return point
    shift = problem.box.just_inside(point.x) - point.x
    point = _with_poles_of_f(problem, point, curvature, shift)
    return point if problem.structure.linear else _with_poles_of_g(problem, point, shift)


def _with_poles_of_f(
    problem: Problem, point: Point, curvature: Curvature | None, shift: Vec
) -> Point:
    times: Any = problem.precision.steep
    x, grad, box = point.x, point.grad, problem.box
    if curvature is not None:  # less is proof enough if it changes that fast, as of a root
        times = v.where(abs(curvature.of_f * shift) > 0.1 * abs(grad), v.full_like(x, 10), times)
    held = v.where(box.free(x), abs(grad) * problem.sizes.magnitude(x), 0).sum()
    steep = abs(grad) * problem.typical(point) > times * (jnp.abs(point.f) + held)
    steep &= box.on_bound(x) & box.can_move(x, -grad)
    return point._replace(
        grad=v.where(steep, grad * jnp.inf, grad), finite=point.finite & ~steep.any()
    )


def _with_poles_of_g(problem: Problem, point: Point, shift: Vec) -> Point:
    """At a pole of a violated row, its slope says nothing of the way out."""
    x, jac, p, box = point.x, point.jac, problem.precision, problem.box
    held = abs(jac).mv(v.where(box.free(x), problem.sizes.magnitude(x), 0))
    weight = jnp.where(problem.rows.violation(point.g) > 0, 1 / (jnp.abs(point.g) + held), 0)
    # Halfway, on a log scale, from the shift to the size of x.
    length = v.sqrt(abs(shift) * v.maximum(abs(x), 1))
    steep = abs(jac).rmv(weight) * length > 0.1
    steep &= abs(jac).rmv(jnp.sign(weight)) > p.negligible**-0.5
    steep &= box.on_bound(x) & (jac.rmv(weight * jnp.sign(point.g)) * shift < 0)
    return point._replace(jac=jac.infinite_at(steep), finite=point.finite & ~steep.any())
