"""A matrix with one column per variable: a `Vec` whose blocks have a leading axis of rows.

Where there is one constraint, that axis is absent and its weight is a scalar.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import vec as v
from .vec import Vec


def combine(rows: Vec, weights: Array) -> Vec:
    """The weighted sum of the rows; or one such sum for each row of weights."""
    if jnp.ndim(weights) == 0:
        return rows * weights
    return v.lift(lambda a: _dot(weights, a, range(weights.ndim)[-1:], range(1)))(rows)


def inner(rows: Vec, a: Vec) -> Array:
    """Each row times `a`."""
    if rows.blocks[0].ndim <= a.blocks[0].ndim:
        return v.dot(rows, a)
    return _total(v.lift(lambda r, b: _dot(r, b, range(1, r.ndim), range(b.ndim)))(rows, a))


def gram(rows: Vec, others: Vec) -> Array:
    return _total(v.lift(lambda a, b: _dot(a, b, *[range(1, a.ndim)] * 2))(rows, others))


def scaled(rows: Vec, factors: Array) -> Vec:
    """Each row times its own factor."""
    if jnp.ndim(factors) == 0:
        return rows * factors
    return v.lift(lambda a: a * jnp.expand_dims(factors, range(1, a.ndim)))(rows)


def largest(rows: Vec) -> Array:
    """The largest magnitude in each row."""
    parts = (jnp.max(abs(a), tuple(range(1, a.ndim)), initial=0) for a in rows.blocks)
    return functools.reduce(jnp.maximum, parts)


def product(a: Array, b: Array) -> Array:
    """A small matrix product, in full precision on a GPU too."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Basis(NamedTuple):
    """Orthonormal rows `transform` @ A that span those of A. Redundant ones become zero."""

    rows: Vec
    transform: Array

    @classmethod
    def of(cls, a: Vec, several: bool) -> "Basis":
        # The largest entry is divided out first, against overflow.
        size = largest(a) if several else abs(a).max()
        size = jnp.where(size > 0, size, 1)
        if not several:
            a = a / size
            norm = jnp.sqrt(jnp.maximum((a * a).sum(), 1))
            return cls(a / norm, 1 / size / norm)
        a, eps = scaled(a, 1 / size), float(jnp.finfo(a.dtype).eps)
        square = gram(a, a)
        inverse = lax.rsqrt(jnp.maximum(jnp.diagonal(square), 1))
        # A Gram matrix loses half the digits, so the first round only conditions the second.
        values, vectors = jnp.linalg.eigh(square * inverse * inverse[:, None])
        first = (vectors * lax.rsqrt(abs(values) + 8 * eps * (1 + values[-1]))).T * inverse
        a = combine(a, first)
        values, vectors = jnp.linalg.eigh(gram(a, a))
        second = (vectors * jnp.where(values > eps**0.4, lax.rsqrt(abs(values)), 0)).T
        return cls(combine(a, second), product(second, first) / size)

    def without(self, u: Vec) -> Vec:
        """`u` without its part in the span."""
        if self.transform.ndim == 0:
            return u - self.rows * (self.rows * u).sum()
        return u - combine(self.rows, inner(self.rows, u))

    def coordinates(self, values: Array) -> Array:
        """In this basis, the shortest u with A u = `values`."""
        return product(self.transform, values) if values.ndim else self.transform * values

    def weights(self, u: Vec) -> Array:
        """The combination of A's rows that is nearest to `u`."""
        along = inner(self.rows, u)
        return product(along, self.transform) if along.ndim else along * self.transform


def _total(parts: Vec) -> Array:
    return functools.reduce(jnp.add, parts.blocks)


def _dot(a: Array, b: Array, left: range, right: range) -> Array:
    sharding = jax.typeof(a).sharding
    # Explicit axes must be told where a sum over a sharded axis goes.
    out = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    # The highest precision keeps float32 off a GPU's reduced-precision matrix units.
    axes = (tuple(left), tuple(right)), ((), ())
    return lax.dot_general(a, b, axes, lax.Precision.HIGHEST, out_sharding=out)
