"""The second-order test: a KKT point may be a maximum or a saddle, as an equal split often is.

A solver that finds negative curvature moves a little along it, and solves again from there. If it
comes back no lower, the rows had ruled that direction out, and the point stands.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.linear import Iterate, conjugate_gradients, random_numbers, random_signs
from .._arrays.vec import Vec
from .._nlp import Hessian, Point, Problem

# The move off the point, as a part of each variable's length.
_STEP = 0.05
# Curvature counts if it changes a slope by this many times tol over the variable's length.
_REVEALED = 10.0
# A move across a row is this much stiffer than one along it.
_PENALTY = 100.0
# The most products to take, and how many more for each row, of up to so many.
_PRODUCTS, _PER_ROW, _ROWS = 16, 2, 40


def is_new(problem: Problem, f: Array, left_at: Array) -> Array:
    """Whether f is clearly below where it was when the solver last moved off a KKT point."""
    return ~(f >= left_at - _REVEALED * problem.precision.tol * jnp.abs(left_at))


def _loose(problem: Problem, point: Point, mu: Array, slopes: Vec, tol: Array) -> Vec:
    """The variables that no bound presses on."""
    return ~problem.box.fixed & (abs(point.descent(mu)) <= slopes * (2 * tol)) | problem.box.free(
        point.x
    )


def concave(problem: Problem, point: Point, h: Vec, mu: Array, tol: Array) -> Vec:
    """Of separable variables, whose curvature is `h`."""
    slopes = problem.slope_size(point, mu)
    size = problem.sizes.magnitude(point.x)
    return (
        (h < 0)
        & (h * size <= slopes * (-_REVEALED * tol))
        & _loose(problem, point, mu, slopes, tol)
    )


def scattered(problem: Problem, x: Vec, length: Vec, chosen: Vec, seed: Array) -> Vec:
    """x, with some variables moved by unequal amounts, so that no two stay alike."""
    box, move = problem.box, v.minimum(length, problem.box.upper - problem.box.lower) * _STEP
    part = random_numbers(x, seed)
    part = v.where(box.free(x), part, v.where(box.can_rise(x), abs(part), -abs(part)))
    return box.clip(x + v.where(chosen, move * part, 0))


def descent(
    problem: Problem,
    point: Point,
    mu: Array,
    hessian: Hessian,
    sizes: Vec,
    tol: Array,
    active: Array,
) -> tuple[Array, Vec, Array]:
    """For coupled variables: whether there is a way down, a point on it, and the products taken.

    Conjugate gradients cannot solve for a random vector without meeting any negative curvature.
    `sizes` are those of the Hessian's rows.
    """
    p, x, length = problem.precision, point.x, problem.typical(point)
    slopes = problem.slope_size(point, mu)
    shift = sizes * p.eps**0.5 + slopes / length * (_REVEALED * tol)
    loose = _loose(problem, point, mu, slopes, tol) & (sizes > 0)
    usual = v.where(sizes > 0, sizes + shift, shift)
    root = v.where(_loose(problem, point, mu, slopes, tol), 1 / v.sqrt(usual), 0).or_zero()
    rows = point.jac * root
    weights = _PENALTY / rows.diagonal(v.full_like(x, 1))
    weights = jnp.where(((mu != 0) | problem.rows.equality) & (weights < jnp.inf), weights, 0)

    def apply(u: Vec) -> Vec:
        bent = (hessian(u * root) + shift * root * u) * root
        return v.where(root > 0, bent, 0) + rows.rmv(weights * rows.mv(u))

    rhs = v.where(loose, random_signs(x, jnp.int32(0)) + random_signs(x, jnp.int32(1)) * 0.4, 0)
    limit = min(x.size + 2, _PRODUCTS + _PER_ROW * min(np.size(problem.rows.equality), _ROWS))

    def running(s: Iterate) -> Array:
        """Each eigenvector has a part of about 1 in the random vector."""
        return ((s.curvature > 0) | (s.steps == 1)) & (s.energy > 1e-3) & (s.steps < limit)

    end = conjugate_gradients(apply, rhs, rhs * 0, lambda u: u, running, active & loose.any())
    way = (end.direction - end.residual) * root
    way *= jnp.where(v.where(problem.box.can_move(x, way), 1, -1).sum() < 0, -1, 1)
    way *= 2 * _STEP / abs(way / length).max()
    found = (end.curvature < 0) & v.isfinite(way).all()
    return found, problem.box.clip(x + way), end.steps.astype(jnp.int32)
