"""The linear system of the solution's derivatives, which is the KKT matrix of its face.

The factor has proximal terms, so it only preconditions. On a degenerate face the matrix is
singular. If the system then has no solution, as for a change in costs that tie, it is solved by
least squares.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays.control import loop, tie, when
from ..._arrays.precision import Precision
from ..._arrays.rows import product
from .algebra import Algebra, Product, Values
from .evaluation import Derivatives
from .scales import Scales

# The proximal terms, as a power of eps.
_PROXIMAL = 0.45
_KRYLOV, _FILTERS = 12, 6


class _Scaled(NamedTuple):
    """In units where the matrix has entries of about 1."""

    times: Product
    solve: Product  # with the proximal terms
    proximal: Array


def solve_on_face(
    algebra: Algebra,
    pull: Product,
    times: Product,
    point: tuple[Array, Array, Array],
    used: tuple[Array, Array],
    rhs: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Solve H dx + J' dy = rhs[0] and J dx = rhs[1], in the `used` variables and rows.

    `pull` multiplies by J' and `times` by H. `point` is x, y and f's gradient. Failure gives NaN.
    """
    (x, y, grad), (free, binds), eps = point, used, Precision.of(rhs[0].dtype).eps
    values = Values(x[0], y * 0, jnp.where(free, grad, 0), x)
    jacobian = algebra.jacobian(
        lambda _, w: values._replace(weighted=jnp.where(free, pull(w), 0)), x, y
    )
    hessian = algebra.hessian(lambda d: jnp.where(free, times(jnp.where(free, d, 0)), 0), x)
    scales = _scales(Derivatives(values, jacobian, hessian, times, y * 0), x, y, binds)
    rho, delta = scales.proximal(eps**_PROXIMAL, 0)
    stiffness = jnp.append(scales.stiffness, scales.rows / scales.price)
    proximal, kept = jnp.append(rho, delta), jnp.append(free, binds)
    diagonal = jnp.where(kept, proximal, scales.held * stiffness)
    factor, unit = (
        algebra.factor(hessian, jacobian, diagonal[: x.size], diagonal[x.size :]),
        jnp.where(kept, stiffness**-0.5, 0),
    )

    def scaled(apply: Callable[[Array, Array], tuple[Array, Array]], by: Array) -> Product:
        return lambda u: jnp.append(*apply(*jnp.split(u * by, [x.size]))) * by

    system = _Scaled(
        scaled(lambda a, b: (jnp.where(free, times(a), 0) + jacobian.rmv(b), jacobian.mv(a)), unit),
        scaled(factor.solve, jnp.where(kept, stiffness**0.5, 0)),
        jnp.append(rho, -delta) * unit * unit,
    )
    whole = jnp.append(*rhs) * unit
    u, solved = _krylov(system, whole)
    u = when(~solved, lambda _: _least_squares(system, whole), u) * unit
    return u[: x.size], u[x.size :]


def _scales(at: Derivatives, x: Array, y: Array, binds: Array) -> Scales:
    """A variable or a multiplier may be zero by chance. Its neighbours then give it a scale."""
    entries, usual = abs(at.jacobian), jnp.where((x != 0).any(), abs(x).mean(), 1)
    rows = entries.mv(abs(x))
    filled = 1 / entries.rmv(jnp.where(binds & (rows > 0), 1 / rows, 0))
    size = jnp.maximum(abs(x), jnp.where(filled < jnp.inf, filled, 0))
    size = jnp.where(size > 0, size, usual)
    worth = (abs(at.values.grad) + at.hessian.sizes(size) + entries.rmv(abs(y))) * size
    worth = jnp.where(worth > 0, worth, jnp.where(worth.max() > 0, worth.mean(), 1))
    rows = entries.mv(size)
    price = jnp.where(rows > 0, entries.mv(size * worth) / rows / rows, 1)
    return Scales.of(at, size, jnp.where(binds, price, price * jnp.finfo(x.dtype).eps), size)


def _norm(u: Array) -> Array:
    return jnp.sqrt((u * u).sum())


def _krylov(system: _Scaled, rhs: Array) -> tuple[Array, Array]:
    """The generalised conjugate residual method. Also returns whether it found a solution."""
    eps, size = Precision.of(rhs.dtype).eps, _norm(rhs)

    def improve(s: Any) -> Any:
        u, left, moves, images, k = s
        move = system.solve(left)
        image = system.times(move)
        parts = product(images, image)
        move, image = move - product(parts, moves), image - product(parts, images)
        move, image = move / _norm(image), image / _norm(image)
        step, put = (image * left).sum(), lambda a, b: lax.dynamic_update_index_in_dim(a, b, k, 0)
        return u + step * move, left - step * image, put(moves, move), put(images, image), k + 1

    def unsolved(s: tuple[Array, ...]) -> Array:
        return (_norm(s[1]) > eps**0.75 * size + eps * _norm(s[0])) & (s[-1] < _KRYLOV)

    zeros = jnp.zeros((_KRYLOV, rhs.size), rhs.dtype)
    u = loop(unsolved, improve, (rhs * 0, rhs, zeros, zeros, jnp.int32(0)), size > 0)[0]
    exists = eps**0.8 * _norm(u) <= size
    return u, exists & (_norm(rhs - system.times(u)) <= eps**0.5 * size + 30 * eps * _norm(u))


def _least_squares(system: _Scaled, rhs: Array) -> Array:
    """With M for the solve and R for the proximal terms, 1 - M R projects out the null space."""
    eps = Precision.of(rhs.dtype).eps

    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def filtered(k: Array, s: tuple[Array, Array]) -> tuple[Array, Array]:
            new = system.solve(jnp.where(k == 0, s[0], system.proximal * s[0]))
            return jnp.where(k == 0, new, s[0] - new), jnp.where(k == 0, new, s[1])

        left = rhs - system.times(state[0])
        move, null = lax.fori_loop(0, 4, filtered, (left, left))
        return state[0] + move, null

    u, null = lax.fori_loop(
        0, _FILTERS, improve, tie(system.proximal[0] + rhs[0] > 0, (rhs * 0, rhs))
    )
    # What is left must have no curvature at all, or the system is only too ill-conditioned.
    return jnp.where(
        abs((null * system.times(null)).sum()) <= eps**0.8 * _norm(null) ** 2, u, jnp.nan
    )
