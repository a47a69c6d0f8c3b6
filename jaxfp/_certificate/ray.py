"""The one test for `UNBOUNDED`: a feasible point far out on a ray, along which f still falls."""

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import when
from .._arrays.precision import OF_ONE_NUMBER
from .._arrays.vec import Vec
from .._nlp import Point, Problem
from .kkt import Verdict

# Far out, rounding hides a conflict. A violation must be this small a part of the start's scale.
_MET = 1e-5


def horizon(problem: Problem, old: Array, largest: Array, usable: Array) -> Array:
    """Beyond it, x has run away. The first usable point that is not zero sets it; until then, 0."""
    far = jnp.maximum(largest, 1) / problem.precision.negligible
    return jnp.where((old == 0) & usable & (largest > 0), far, old)


def is_feasible(
    problem: Problem, known: Array, x: Vec, g: Array, jac: Vec, row_scale: Array, horizon: Array
) -> Array:
    """Whether that is `known`, or a point meets the rows however far its variables have run."""
    p, size = problem.precision, problem.sizes.absolute(x)
    first = jnp.where(horizon > 0, horizon * p.negligible, jnp.inf)
    gap = jnp.where(problem.rows.equality, jnp.abs(g), g) + p.eps * row_scale
    allowed = _MET * row_scale / jnp.maximum(size.max() / first, 1)

    def of_several(_: Array) -> Array:
        # The variables of rows that conflict may run far in small units.
        start, held = abs(problem.start), jac.abs_mv(size)
        near = jac.abs_mv(v.minimum(size, v.where(start > 0, start, first)))
        most = jnp.fmin(_MET * row_scale * (near / held), allowed)
        if problem.rounding and problem.structure.linear:
            # Rounded rows that should be parallel meet far out, beyond the size of their limits.
            at_start = jnp.abs(g - jac.mv(x - problem.start))
            most -= jnp.maximum(problem.rounding * OF_ONE_NUMBER * held - _MET * at_start, 0)
        return (gap <= most).all()

    asked = ~known & ((gap <= allowed) & (gap < jnp.inf)).all()  # the scale may have overflowed
    return known | (when(asked, of_several, asked) if g.ndim else asked)


def is_unbounded(
    problem: Problem, point: Point, verdict: Verdict, feasible: Array, margin: Array, falling: Array
) -> Array:
    """`falling` says that the point is beyond the horizon, and the lowest yet.

    `feasible` says that some point has met the rows.
    """

    def along_ray(_: Array) -> Array:
        ray = point.x  # beside which the start is nothing
        far = abs(ray) > abs(ray).max() * problem.precision.eps**0.75
        ray = v.where(far & ~v.isfinite(problem.box.room(point.x, ray)), ray, 0)
        rise = problem.rows.violation(point.jac.mv(ray))
        # A curved row need only not run out soon, since it may level off.
        spare = 0 if problem.structure.linear else jnp.maximum(-point.g, 0) * margin
        open_ = (rise <= margin * point.jac.abs_mv(abs(ray)) + spare).all()
        uncertainty = point.grad.abs_mv(abs(ray)) * problem.rounding
        return open_ & (abs(ray).max() > 0) & (v.dot(point.grad, ray) <= -uncertainty)

    met = ((problem.rows.violation(point.g) == 0) | (jnp.abs(verdict.scaled_g) <= margin)).all()
    # A ray that linear rows leave open is so from any feasible point.
    asked = falling & feasible & (met | problem.structure.linear)
    return (feasible & met & jnp.isneginf(point.f)) | when(asked, along_ray, asked)
