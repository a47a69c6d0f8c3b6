"""The bordered linear system of the KKT conditions, solved without forming a matrix."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vec as v
from .._arrays.basis import orthonormal
from .._arrays.control import loop
from .._arrays.linear import Iterate, conjugate_gradients, random_signs
from .._arrays.precision import Precision
from .._arrays.vec import Vec

T = TypeVar("T")

# Probes for the scale of each row of a coupled Hessian. One is exact for a diagonal.
_PROBES = 3
_MAX_STEPS = 10_000


def symmetric_solve(matvec: Callable[[T], T], rhs: T, solve: Callable[[T], T]) -> T:
    """`lax.custom_linear_solve`, which can only be transposed if no part is a known zero."""

    def entangled(tree: T) -> T:
        total = sum(jnp.sum(a).real for a in jax.tree.leaves(tree))
        return jax.tree.map(lambda a: jnp.where(False, jnp.asarray(total, a.dtype), a), tree)

    solution = lax.custom_linear_solve(
        lambda u: entangled(matvec(u)), entangled(rhs), lambda _, u: solve(u), symmetric=True
    )
    return entangled(solution)  # for the transpose of the transpose


def row_scales(hessian: Callable[[Vec], Vec], length: Vec, separable: bool, anchor: Array) -> Vec:
    """The size of each row of the Hessian: its diagonal, where the problem is separable."""

    def probe(state: tuple[Array, Vec]) -> tuple[Array, Vec]:
        count, largest = state
        signs = random_signs(length, count)
        return count + 1, v.maximum(largest, abs(hessian(signs * length)) / length)

    if separable:
        return abs(hessian(length)) / length
    return loop(lambda s: s[0] < _PROBES, probe, (jnp.uint32(0), v.full_like(length, 0)), anchor)[1]


def solve_bordered(
    hessian: Callable[[Vec], Vec],
    diagonal: Vec,
    normal: Vec,
    rhs: Vec,
    border: Array,
    accuracy: float,
) -> tuple[Vec, Array]:
    """Solve H dx + normal dmu = rhs and normal . dx = border, by projected conjugate gradients.

    H need only be positive definite along the constraint. Variables with an infinite
    `diagonal` stay at zero; with a zero `normal`, dmu is zero, and redundant rows share theirs.
    Failure gives NaN.
    `accuracy` is the relative residual to aim for.
    """
    p = Precision.of(rhs.dtype)
    # Unit scales first, so that no product below overflows or underflows.
    root = v.sqrt(1 / diagonal)
    basis = orthonormal(normal * root)
    rhs, border = rhs * root, basis.coordinates(border)
    size = jnp.maximum(abs(rhs).max(), jnp.abs(border).max())
    size = jnp.where(size > 0, size, 1)
    rhs, border = rhs / size, border / size

    def apply(u: Vec) -> Vec:
        return v.where(root > 0, root * hessian(root * u), 0)

    def project(u: Vec) -> Vec:
        return basis.without(basis.without(u))  # twice: the multipliers' part may dwarf the rest

    def unsolved(s: Iterate, tolerance: float) -> Array:
        # Rounding in the multiplier's part of the residual sets a floor.
        floor = p.eps**2 * (s.residual * s.residual).sum()
        return s.energy > jnp.maximum(tolerance**2 * goal, floor)

    projected = basis.without(rhs)
    goal = jnp.maximum((projected * projected).sum(), (border * border).sum())
    limit = min(20 * rhs.size + 20, _MAX_STEPS)
    end = conjugate_gradients(
        apply,
        rhs,
        basis.rows.rmv(border),
        project,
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
    return end.x * root * size, basis.weights(end.residual) * size
