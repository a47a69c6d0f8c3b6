"""A vector kept as separate blocks, so that sharded arrays are never gathered.

Only elementwise operations and reductions to a scalar exist here. Under sharding
the first need no communication and the second are one all-reduce.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import special


def lift(op: Callable[..., Array]) -> Callable[..., Vec]:
    """Apply an elementwise function block by block; other operands are scalars."""

    def lifted(*operands: Any) -> Vec:
        vecs = [v for v in operands if isinstance(v, Vec)]
        kind = next((type(v) for v in vecs if type(v) is not Vec), Vec)  # rows broadcast a vector
        count = len(vecs[0].blocks)
        columns = [v.blocks if isinstance(v, Vec) else (v,) * count for v in operands]
        return kind(tuple(map(op, *columns)))

    return lifted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Vec:
    """One number per variable. A block may be a scalar that broadcasts.

    It is also the Jacobian of one row, with the same products as `rows.Rows` has for several.
    """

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

    def mv(self, a: Vec) -> Array:
        """J a. A block of J that is one number is not spread out first."""
        sums = lift(lambda a, b: jnp.sum(a * b) if a.ndim else a * jnp.sum(b))(self, a)
        return functools.reduce(jnp.add, sums.blocks)

    def abs_mv(self, a: Vec) -> Array:
        """|J| a, for a >= 0. XLA would store an |J| that two sums shared."""
        sums = lift(lambda a, b: jnp.sum(abs(a * b)) if a.ndim else abs(a) * jnp.sum(b))(self, a)
        return functools.reduce(jnp.add, sums.blocks)

    def rmv(self, weights: Array) -> Vec:
        """J' weights."""
        return self * weights

    def diagonal(self, weights: Vec) -> Array:
        """Of J diag(weights) J'."""
        return (self * self).mv(weights)

    def scaled(self, factors: Array) -> Vec:
        """Each row times its own factor."""
        return self * factors

    def without(self, dropped: Vec) -> Vec:
        """Zero in the columns of some variables."""
        return where(dropped, 0, self)

    def infinite_at(self, columns: Vec) -> Vec:
        """With an infinity of the same sign for each entry that those variables have."""
        return where(columns & (abs(self) > 0), self * math.inf, self)

    def largest(self) -> Array:
        """The largest magnitude in each row."""
        return abs(self).max()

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
dot = Vec.mv
full_like = lift(jnp.full_like)
falses_like = lift(lambda a: jnp.zeros_like(a, bool))


def count(mask: Vec, dtype: Any) -> Array:
    return lift(lambda a: a.astype(dtype))(mask).sum()
