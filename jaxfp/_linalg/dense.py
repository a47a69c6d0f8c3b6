"""Small symmetric matrices, formed from their products."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.control import like
from .._arrays.vec import Vec

# Products taken at once. Each holds its own copy of the function's working arrays.
_BLOCK = 64


def applied(apply: Callable[[Vec], Vec], directions: Array) -> Array:
    """To each row of `directions`, all at once."""
    return jax.vmap(lambda d: apply(Vec((d,))).blocks[0])(directions)


def matrix_of(apply: Callable[[Array], Array], x: Array) -> Array:
    """A row for the product with each unit vector. `x` is flat."""
    size, blocks = x.size, -(-x.size // _BLOCK)
    units = like(x, jnp.eye(blocks * -(-size // blocks), size, dtype=x.dtype))
    if blocks == 1:
        return jax.vmap(apply)(units)
    products = lax.map(jax.vmap(apply), units.reshape(blocks, -1, size))
    return products.reshape(len(units), -1)[:size]


def or_identity(matrix: Array, free: Array) -> Array:
    """The identity in the rows and columns that are not free."""
    return jnp.where(free & free[:, None], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def is_definite(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1] > 0


def solve_factored(root: Array, signs: ArrayLike, rhs: Array) -> Array:
    """With the matrix root diag(signs) root'."""
    solve = functools.partial(lax.linalg.triangular_solve, root, left_side=True, lower=True)
    return solve(solve(rhs) * signs, transpose_a=True)
