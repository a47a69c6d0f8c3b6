"""A small positive semidefinite matrix, and its quadratic program with lower bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from .._arrays.rows import product
from . import complementarity, dense


class Definite(NamedTuple):
    entries: Array

    def mv(self, u: Array) -> Array:
        return product(self.entries, u)

    def solve(self, rhs: Array, free: Array) -> Array:
        root = jnp.linalg.cholesky(dense.or_identity(self.entries, free))
        return cho_solve((root, True), jnp.where(free, rhs, 0))


def minimum(matrix: Array, rhs: Array, lower: Array, active: Array) -> Array:
    """Of x . matrix x / 2 - rhs . x over x >= lower, for lower <= 0 and a positive diagonal."""
    count, unit = len(rhs), jnp.diagonal(matrix) ** -0.5
    # The shift outweighs the rounding of the factorisation.
    shift = (8 + count) * jnp.finfo(rhs.dtype).eps * jnp.eye(count, dtype=rhs.dtype)
    scaled = Definite(matrix * unit * unit[:, None] + shift)
    held, none = -((lower >= 0) & (rhs <= 0)).astype(rhs.dtype), jnp.full_like(rhs, jnp.inf)
    u, side, _ = complementarity.solve(scaled, -rhs * unit, lower / unit, none, held, active)
    return jnp.where(side < 0, lower, u * unit)
