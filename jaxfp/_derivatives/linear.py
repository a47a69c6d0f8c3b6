"""The bordered linear system of the KKT conditions, by products or in closed form."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vec as v
from .._arrays.control import anchor_of, loop
from .._arrays.linear_operator import LinearOperator
from .._arrays.precision import Precision
from .._arrays.random import random_signs
from .._arrays.vec import Vec
from .._linalg import minres
from .._linalg.basis import orthonormal
from .._linalg.cg import Iterate, conjugate_gradients

T = TypeVar("T")

# Probes for the scale of each row of a coupled Hessian.
_PROBES = 3
_MAX_STEPS, _MAX_STEPS_BY_PRODUCTS = 10_000, 100_000


def symmetric_solve(matvec: Callable[[T], T], rhs: T, solve: Callable[[T], T]) -> T:
    """`lax.custom_linear_solve`, which can only be transposed if no part is a known zero."""

    def entangled(tree: T) -> T:
        total = sum(jnp.sum(a).real for a in jax.tree.leaves(tree))
        return jax.tree.map(lambda a: jnp.where(False, jnp.asarray(total, a.dtype), a), tree)

    solution = lax.custom_linear_solve(
        lambda u: entangled(matvec(u)), entangled(rhs), lambda _, u: solve(u), symmetric=True
    )
    return entangled(solution)  # for the transpose of the transpose


class Diagonal(NamedTuple):
    """What scales the variables."""

    entries: Vec  # of a diagonal Hessian; or else the sizes of its rows
    usual: Vec  # each variable's cost over its length
    free: Vec

    def root(self, if_linear: float) -> Vec:
        """The inverse root, and zero unless free. A linear variable takes a part of the usual."""
        sizes = v.where(abs(self.entries) > 0, abs(self.entries), if_linear * self.usual)
        return v.where(self.free, v.sqrt(1 / v.where(sizes > 0, sizes, 1)), 0)


def probed(hessian: Callable[[Vec], Vec], length: Vec) -> Vec:
    """The size of each of its rows, from a few random products."""

    def probe(state: tuple[Array, Vec]) -> tuple[Array, Vec]:
        count, largest = state
        signs = random_signs(length, count)
        return count + 1, v.maximum(largest, abs(hessian(signs * length)) / length)

    start = jnp.uint32(0), v.full_like(length, 0)
    return loop(lambda s: s[0] < _PROBES, probe, start, anchor_of(length))[1]


def solve_separable(normal: Vec, diagonal: Diagonal, rhs: Vec, border: Array) -> tuple[Vec, Array]:
    """`solve_bordered` in closed form, for one row and a diagonal H."""
    root, sign = diagonal.root(1), v.where(diagonal.free, v.sign(diagonal.entries), 0)
    basis, linear = orthonormal(normal * root), v.equal(sign, 0)
    a, rhs, border = basis.rows, rhs * root, basis.coordinates(border)
    # A linear variable fixes the multiplier, and takes up what the others leave of the row.
    pinned = (linear & (abs(a) > 0)).any()
    takers = a * v.where(pinned, v.where(linear, 1, sign * 0), sign)
    scale = jnp.where(v.dot(a, a) == 0, 0, 1 / v.dot(takers, a))
    dmu = (v.dot(takers, rhs) - jnp.where(pinned, 0, border)) * scale
    left = rhs - a * dmu
    dx = left * sign + takers * ((border - v.dot(a, left * sign)) * scale)
    # Linear variables that tie can follow only a change that keeps them tied.
    untied = linear & (abs(left) > Precision.of(rhs.dtype).eps ** 0.5 * abs(rhs))
    exists = jnp.where(untied.any(), jnp.nan, jnp.ones_like(dmu))
    return dx * root * exists, basis.weights_of(dmu) * exists


@functools.singledispatch
def solve_bordered(
    normal: Vec,
    hessian: Callable[[Vec], Vec],
    diagonal: Diagonal,
    rhs: Vec,
    border: Array,
    accuracy: float,
) -> tuple[Vec, Array]:
    """Solve H dx + normal dmu = rhs and normal . dx = border.

    H need only be positive definite along the constraint. Variables that are not
    free stay at zero; with a zero `normal`, dmu is zero, and redundant rows share theirs.
    Failure gives NaN.
    `accuracy` is the relative residual to aim for.
    """
    p = Precision.of(rhs.dtype)
    # Unit scales first, so that no product below overflows or underflows.
    root = diagonal.root(p.eps**0.5)  # a linear variable just takes up what the others leave
    basis = orthonormal(normal * root)
    rhs, border = rhs * root, basis.coordinates(border)

    def apply(u: Vec) -> Vec:
        return v.where(root > 0, root * hessian(root * u), 0)

    def along(u: Vec) -> Vec:
        """The multipliers' part may dwarf the rest, so it is removed twice."""
        return basis.without(basis.without(u))

    size = jnp.maximum(abs(rhs).max(), jnp.abs(border).max())
    size = jnp.where(size > 0, size, 1)
    start = (basis.rows.rmv(border) + along(rhs)) / size

    def unsolved(s: Iterate, tolerance: float) -> Array:
        # Rounding in the multiplier's part of the residual sets a floor.
        floor = p.eps**2 * (s.residual * s.residual).sum()
        return s.energy > jnp.maximum(tolerance**2 * goal, floor)

    goal, limit = v.dot(start, start), min(20 * rhs.size + 20, _MAX_STEPS)
    end = conjugate_gradients(
        apply,
        rhs / size,
        start,
        along,
        lambda s: unsolved(s, accuracy) & (s.steps < limit),
        goal >= 0,
    )
    # A solution this long has run along a direction with no curvature: it does not exist.
    failed = (
        unsolved(end, max(accuracy, p.eps**0.5))
        | jnp.isnan(end.energy + goal)
        | (abs(end.x).max() > 1 / p.noise)
    )
    size = jnp.where(failed, jnp.nan, size)
    return end.x * size * root, basis.weights(end.residual) * size


@solve_bordered.register(LinearOperator)
def _by_products(
    normal: Vec,
    hessian: Callable[[Vec], Vec],
    diagonal: Diagonal,
    rhs: Vec,
    border: Array,
    accuracy: float,
) -> tuple[Vec, Array]:
    """Nothing can project on such rows, so MINRES takes the whole system, with unit rows."""
    assert isinstance(normal, LinearOperator)
    p, root = Precision.of(rhs.dtype), diagonal.root(1)
    normal = normal * root
    unit = 1 / normal.largest()
    unit = jnp.where(unit < jnp.inf, unit, 0)
    unit *= jnp.where(unit > 0, lax.rsqrt(normal.scaled(unit).diagonal(v.full_like(root, 1))), 0)
    normal = normal.scaled(unit)

    def apply(u: Vec) -> Vec:
        dx, dmu = _parted(u)
        top = v.where(root > 0, root * hessian(root * dx), 0) + normal.rmv(dmu)
        return Vec((*top.blocks, normal.mv(dx)))

    def is_null(s: minres.Iterate, bend: Array) -> Array:
        """Only a conflict between redundant rows may be left."""
        top, least = _parted(s.residual)[0], p.eps**0.45
        return (bend <= least) & (v.dot(top, top) <= (least * s.norm) ** 2)

    whole = Vec((*(rhs * root).blocks, border * unit))
    size = abs(whole).max()
    limit = min(20 * whole.size, _MAX_STEPS_BY_PRODUCTS)
    end = minres.solve(
        apply,
        whole / jnp.where(size > 0, size, 1),
        lambda s: (s.norm > accuracy) & (s.steps < limit),
        is_null,
    )
    (dx, dmu), (top, left) = _parted(end.x), _parted(end.residual)
    # The multipliers have drifted along that conflict, which moves no variable.
    dmu -= left * jnp.where(end.ended, (left * dmu).sum() / (left * left).sum(), 0)
    unsolved = jnp.where(end.ended, jnp.sqrt(v.dot(top, top)) / end.norm, end.norm)
    size = jnp.where((unsolved <= p.eps**0.4) & (abs(dx).max() < 1 / p.noise), size, jnp.nan)
    return dx * root * size, dmu * unit * size


def _parted(u: Vec) -> tuple[Vec, Array]:
    return Vec(u.blocks[:-1]), u.blocks[-1]
