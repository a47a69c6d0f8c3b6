"""A dense matrix with one column per variable, such as the Jacobian of several rows."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import vec as v
from .vec import Vec


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rows(Vec):
    """Each block has a leading axis of rows. The products are those that `Vec` has for one."""

    def mv(self, a: Vec) -> Array:
        return _total(v.lift(lambda r, b: _dot(r, b, range(1, r.ndim), range(b.ndim)))(self, a))

    def abs_mv(self, a: Vec) -> Array:
        return abs(self).mv(a)

    def rmv(self, weights: Array) -> Vec:
        """A matrix of weights gives one sum for each of its rows."""
        last, kind = range(weights.ndim)[-1:], Rows if weights.ndim > 1 else Vec
        return kind(tuple(_dot(weights, a, last, range(1)) for a in self.blocks))

    def scaled(self, factors: Array) -> Vec:
        return v.lift(lambda a: a * jnp.expand_dims(factors, range(1, a.ndim)))(self)

    def largest(self) -> Array:
        parts = (jnp.max(abs(a), tuple(range(1, a.ndim)), initial=0) for a in self.blocks)
        return functools.reduce(jnp.maximum, parts)


def gram(rows: Vec, others: Vec) -> Array:
    return _total(v.lift(lambda a, b: _dot(a, b, *[range(1, a.ndim)] * 2))(rows, others))


def product(a: Array, b: Array) -> Array:
    """A small matrix product, in full precision on a GPU too."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _total(parts: Vec) -> Array:
    return functools.reduce(jnp.add, parts.blocks)


def _dot(a: Array, b: Array, left: range, right: range) -> Array:
    sharding = jax.typeof(a).sharding
    # Explicit axes must be told where a sum over a sharded axis goes.
    out = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    # The highest precision keeps float32 off a GPU's reduced-precision matrix units.
    axes = (tuple(left), tuple(right)), ((), ())
    return lax.dot_general(a, b, axes, lax.Precision.HIGHEST, out_sharding=out)
