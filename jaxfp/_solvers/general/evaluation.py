"""f, g and their gradients, where a bound may be a pole or the edge of a `where`."""

from typing import Any

import jax.numpy as jnp

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem, Slopes


def first_order(problem: Problem, slopes: Slopes, x: Vec) -> Point:
    gradients, values = inside(problem, slopes, x)(x)
    return with_poles(problem, problem.point(x, *values, *gradients), None)


def inside(problem: Problem, slopes: Slopes, x: Vec) -> Slopes:
    if not problem.structure.piecewise:
        return slopes
    shift = problem.box.just_inside(x) - x
    return lambda y, *weights: slopes(y + shift, *weights)


def with_poles(problem: Problem, point: Point, curvature: Curvature | None) -> Point:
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
