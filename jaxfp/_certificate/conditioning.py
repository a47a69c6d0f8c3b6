"""Whether small violations of several rows mean a small error in x.

They do not if the rows are nearly dependent, as a year and its square are. The shortest move that
would remove the violations, and their rounding, bounds the error. Conjugate gradients on the normal
equations (CGLS) find it from products alone, and leave out the rows that are simply redundant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import loop, when
from .._arrays.precision import REDUNDANT
from .._arrays.vec import Vec
from .._linalg.cg import next_direction
from .._nlp import Point, Problem

# The move may shift this many times tol of any row's scale, counting each variable's part apart.
_MOVE = 10.0
_MOST_PRODUCTS = 60
# The violations may by chance have only this part of their usual share in the weakest direction.
_LUCK = 1e-2
# Beside a redundant row, only this part of the most that a step's Gram matrix could resolve.
_PARALLEL = 0.2
# A row is named if it has this part of the largest share in the dependence.
_NAMED = 0.05


class Correction(NamedTuple):
    size: Array  # see `_MOVE`
    singular: Array  # it leaves some violation, since rows are redundant, as far as rounding shows
    condition: Array  # the most that a move of the variables exceeds its change in the rows
    dependence: Array  # the combination of rows that it changes so little


class _Iterate(NamedTuple):
    move: Vec
    residual: Array
    direction: Vec
    energy: Array  # the squared norm of the last gradient
    longest: Array  # of the steps, relative to its direction
    weakest: Vec  # that direction
    steps: Array


def correction(problem: Problem, point: Point, mu: Array, tol: Array, active: Array) -> Correction:
    p, scale = problem.precision, problem.row_scale(point)
    binds = (mu != 0) | (problem.rows.violation(point.g) > 0) | problem.rows.equality
    length = v.where(problem.box.free(point.x), problem.sizes.magnitude(point.x), 0)
    jac = point.jac.scaled(jnp.where(binds, 1 / scale, 0)) * length
    norms = jnp.sqrt(jac.diagonal(v.full_like(length, 1)))
    unit = jnp.where(norms > p.tiny**0.5, 1 / norms, 0)
    rows = jac.scaled(unit)
    # Irregular, so that it cancels in no combination of the rows.
    rounding = p.eps * jnp.cos(jnp.arange(len(mu), dtype=mu.dtype) ** 2 * 2.4 + 0.5)
    rhs = -(point.g / scale + rounding) * unit
    size = jnp.maximum(jnp.abs(rhs).max(), p.tiny)  # divided out, against underflow
    # The least singular value that counts.
    least = max(p.noise, problem.rounding * REDUNDANT)

    def is_harmful(s: _Iterate) -> Array:
        return (
            jnp.linalg.norm(s.residual) * size > least * jnp.maximum(tol, problem.rounding) * _LUCK
        )

    def is_null(s: _Iterate) -> Array:
        return ~(jnp.sqrt(s.energy) > least * jnp.linalg.norm(s.residual))

    def improve(s: _Iterate) -> _Iterate:
        change = rows.mv(s.direction)
        step = s.energy / (change * change).sum()
        residual = s.residual - step * change
        direction, energy = next_direction(rows.rmv(residual), s.direction, s.energy)
        return _Iterate(
            s.move + s.direction * step,
            residual,
            direction,
            energy,
            jnp.maximum(step, s.longest),
            v.where(step > s.longest, s.direction, s.weakest),
            s.steps + 1,
        )

    gradient, limit = rows.rmv(rhs / size), min(4 * len(mu), _MOST_PRODUCTS)
    zeros, energy = v.full_like(length, 0), v.dot(gradient, gradient)
    start = _Iterate(zeros, rhs / size, gradient, energy, energy * 0, zeros, jnp.int32(0))
    end = loop(
        lambda s: active & is_harmful(s) & ~is_null(s) & (s.steps < limit), improve, start, active
    )
    change = jac.mv(end.weakest)
    share = change * unit / jnp.abs(change * unit).max()
    return Correction(
        jac.abs_mv(abs(end.move)).max() * size,
        is_harmful(end) & is_null(end) & ((unit > 0).sum() <= v.count(length > 0, mu.dtype)),
        jac.abs_mv(abs(end.weakest)).max() / jnp.abs(change).max(),
        jnp.where(jnp.abs(share) > _NAMED, share * unit / scale, 0),
    )


class Dependence(NamedTuple):
    found: Array  # small violations stand for a long move
    hopeless: Array  # so does their rounding, which no step can remove
    weights: Array  # of the rows that nearly cancel


def test(problem: Problem, point: Point, mu: Array, tol: Array, passed: Array) -> Dependence:
    """Of a point that has `passed` the KKT test."""
    p, no = problem.precision, jnp.asarray(False)
    none, tol = Dependence(no, no, jnp.zeros_like(mu)), jnp.maximum(tol, p.tol)
    if not mu.ndim:
        return none

    def tested(_: Dependence) -> Dependence:
        c = correction(problem, point, mu, tol, passed)
        # Rows that are nearly parallel, as powers of a year are, may only look redundant.
        hidden = c.singular & (c.condition * p.noise**0.5 > _PARALLEL)
        hidden |= c.condition * p.eps > _MOVE * tol
        found = (c.size > _MOVE * jnp.maximum(tol, problem.rounding)) | hidden
        return Dependence(found, hidden, c.dependence)

    return when(passed, tested, none)
