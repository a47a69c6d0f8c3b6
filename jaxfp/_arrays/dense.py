"""Small symmetric matrices, formed from their products."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import like
from .vec import Vec

# Products taken at once. Each holds its own copy of the function's working arrays.
_BLOCK = 64


def applied(apply: Callable[[Vec], Vec], directions: Array) -> Array:
    """To each row of `directions`, all at once."""
    return jax.vmap(lambda d: apply(Vec((d,))).blocks[0])(directions)


def matrix_of(apply: Callable[[Vec], Vec], x: Vec) -> Array:
    """`x` is one flat block."""
    size, blocks = x.size, -(-x.size // _BLOCK)
    units = like(x.blocks[0], jnp.eye(blocks * -(-size // blocks), size, dtype=x.dtype))
    columns = functools.partial(applied, apply)
    if blocks == 1:
        return columns(units)
    return lax.map(columns, units.reshape(blocks, -1, size)).reshape(-1, size)[:size]


def is_definite(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1] > 0


def whitened(matrix: Array, columns: Array) -> Array:
    """W such that W' W = columns' matrix^-1 columns."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True)
