"""A vector kept as separate blocks, so that sharded arrays are never gathered.

Only elementwise operations and reductions to a scalar exist here. Under sharding
the first need no communication and the second are one all-reduce.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import special


def lift(op: Callable[..., Array]) -> Callable[..., Vec]:
    """Apply an elementwise function block by block; other operands are scalars."""

    def lifted(*operands: Any) -> Vec:
        count = next(len(v.blocks) for v in operands if isinstance(v, Vec))
        columns = [v.blocks if isinstance(v, Vec) else (v,) * count for v in operands]
        return Vec(tuple(map(op, *columns)))

    return lifted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Vec:
    """One number per variable. A block may be a scalar that broadcasts."""

    blocks: tuple[Array, ...]

    __array_ufunc__ = None  # so that NumPy scalars defer to the operators below
    __add__ = __radd__ = lift(operator.add)
    __mul__ = __rmul__ = lift(operator.mul)
    __and__ = __rand__ = lift(operator.and_)
    __or__ = __ror__ = lift(operator.or_)
    __sub__ = lift(operator.sub)
    __rsub__ = lift(lambda a, b: b - a)
    __truediv__ = lift(special.divide)
    __rtruediv__ = lift(lambda a, b: special.divide(b, a))
    __neg__ = lift(operator.neg)
    __invert__ = lift(operator.invert)
    __abs__ = lift(abs)
    __lt__ = lift(operator.lt)
    __le__ = lift(operator.le)
    __gt__ = lift(operator.gt)
    __ge__ = lift(operator.ge)

    @property
    def dtype(self) -> Any:
        return self.blocks[0].dtype

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def or_zero(self) -> Vec:
        """Zero in place of each entry that is not finite."""
        return where(abs(self) < math.inf, self, 0)

    def _reduce(self, within: Callable[..., Array], across: Callable[..., Array]) -> Array:
        return functools.reduce(across, [within(b) for b in self.blocks if b.size])

    def sum(self) -> Array:
        return self._reduce(jnp.sum, jnp.add)

    def max(self) -> Array:
        return self._reduce(jnp.max, jnp.maximum)

    def min(self) -> Array:
        return self._reduce(jnp.min, jnp.minimum)

    def any(self) -> Array:
        # On a CPU, XLA compiles five kernels to reduce booleans, and one to reduce floats.
        return self._reduce(lambda a: jnp.max(a.astype(jnp.float32)), jnp.maximum) > 0

    def all(self) -> Array:
        return ~(~self).any()


where = lift(jnp.where)
clip = lift(jnp.clip)
maximum = lift(jnp.maximum)
minimum = lift(jnp.minimum)
equal = lift(jnp.equal)
sign = lift(jnp.sign)
sqrt = lift(jnp.sqrt)
exp = lift(jnp.exp)
expm1 = lift(jnp.expm1)
log = lift(jnp.log)
log1p = lift(jnp.log1p)
box_cox = lift(special.box_cox)
inverse_box_cox = lift(special.inverse_box_cox)
isfinite = lift(jnp.isfinite)
isnan = lift(jnp.isnan)
full_like = lift(jnp.full_like)
falses_like = lift(lambda a: jnp.zeros_like(a, bool))


def dot(a: Vec, b: Vec) -> Array:
    """The sum of a b. A block of `a` that is one number is not spread out first."""
    sums = lift(lambda a, b: jnp.sum(a * b) if a.ndim else a * jnp.sum(b))(a, b)
    return functools.reduce(jnp.add, sums.blocks)


def count(mask: Vec, dtype: Any) -> Array:
    return lift(lambda a: a.astype(dtype))(mask).sum()


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of the user's x map to blocks.

    With one device nothing can be sharded, so the leaves are joined into one block
    and the compile time does not grow with their number.
    """

    shapes: tuple[tuple[int, ...], ...]
    joined: bool

    @classmethod
    def of(cls, leaves: Sequence[Array]) -> Layout:
        return cls(tuple(a.shape for a in leaves), len(leaves) > 1 and jax.device_count() == 1)

    def pack(self, leaves: Sequence[Array], rows: tuple[int, ...] = ()) -> Vec:
        """`rows` is the shape of any leading axis."""
        if not self.joined:
            return Vec(tuple(leaves))
        full = (jnp.broadcast_to(a, rows + s) for a, s in zip(leaves, self.shapes, strict=True))
        return Vec((jnp.concatenate([a.reshape(*rows, -1) for a in full], axis=-1),))

    def unpack(self, v: Vec) -> list[Array]:
        if not self.joined:
            return list(v.blocks)
        whole = v.blocks[0]
        parts = jax.lax.split(whole, [math.prod(s) for s in self.shapes], whole.ndim - 1)
        return [a.reshape(whole.shape[:-1] + s) for a, s in zip(parts, self.shapes, strict=True)]
