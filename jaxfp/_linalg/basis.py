"""An orthonormal basis for the span of a Jacobian's rows."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays.rows import Rows, gram, product
from .._arrays.vec import Vec


class Basis(NamedTuple):
    """Orthonormal rows `transform` @ A that span those of A. Redundant ones become zero."""

    rows: Vec
    transform: Array

    def without(self, u: Vec) -> Vec:
        """`u` without its part in the span."""
        part = self.rows.mv(u)
        # Without this choice, XLA joins the sum to its use in one kernel that is slow on a CPU.
        return u - self.rows.rmv(jnp.where(jnp.isfinite(part), part, jnp.nan))

    def coordinates(self, values: Array) -> Array:
        """In this basis, the shortest u with A u = `values`."""
        return jnp.dot(self.transform, values, precision=lax.Precision.HIGHEST)

    def weights(self, u: Vec) -> Array:
        """The combination of A's rows that is nearest to `u`."""
        return self.weights_of(self.rows.mv(u))

    def weights_of(self, coordinates: Array) -> Array:
        """The combination of A's rows that has these coordinates."""
        return jnp.dot(coordinates, self.transform, precision=lax.Precision.HIGHEST)


@functools.singledispatch
def orthonormal(a: Vec) -> Basis:
    size = _size(a)
    a = a / size
    norm = jnp.sqrt(jnp.maximum((a * a).sum(), 1))
    return Basis(a / norm, 1 / size / norm)


@orthonormal.register(Rows)
def _of_several(a: Vec) -> Basis:
    size = _size(a)
    a, eps = a.scaled(1 / size), float(jnp.finfo(a.dtype).eps)
    square = gram(a, a)
    inverse = lax.rsqrt(jnp.maximum(jnp.diagonal(square), 1))
    # A Gram matrix loses half the digits, so the first round only conditions the second.
    values, vectors = jnp.linalg.eigh(square * inverse * inverse[:, None])
    first = (vectors * lax.rsqrt(abs(values) + 8 * eps * (1 + values[-1]))).T * inverse
    a = a.rmv(first)
    values, vectors = jnp.linalg.eigh(gram(a, a))
    second = (vectors * jnp.where(values > eps**0.4, lax.rsqrt(abs(values)), 0)).T
    return Basis(a.rmv(second), product(second, first) / size)


def _size(a: Vec) -> Array:
    """Of each row. It is divided out first, against overflow."""
    size = a.largest()
    return jnp.where(size > 0, size, 1)
