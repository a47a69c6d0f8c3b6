"""Between the leaves of the user's x and the blocks of a vector."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .control import replicated
from .rows import Rows
from .target import is_sharded
from .vec import Vec


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of the user's x map to blocks.

    Leaves that are not sharded are joined into one block, so that the compile time does not grow
    with their number.
    """

    shapes: tuple[tuple[int, ...], ...]
    joined: bool
    shardings: tuple[Any, ...] | None = None  # of leaves that were gathered to be joined

    @classmethod
    def of(cls, leaves: Sequence[Array]) -> Layout:
        return cls(tuple(a.shape for a in leaves), len(leaves) > 1 and not is_sharded(leaves))

    def flattened(self) -> Layout:
        """Also joins a single leaf, since a CPU is slow to sum a table with short rows."""
        return Layout(self.shapes, not is_sharded())

    @classmethod
    def gathered(cls, leaves: Sequence[Array]) -> Layout:
        """One flat block, which is whole on each device."""
        shardings = tuple(jax.typeof(a).sharding for a in leaves)
        split = any(any(a.spec) for a in shardings)
        return cls(tuple(a.shape for a in leaves), True, shardings if split else None)

    def pack(self, leaves: Sequence[Array], rows: tuple[int, ...] = ()) -> Vec:
        """`rows` is the shape of the leading axis of a Jacobian, if it has one."""
        kind = Rows if rows else Vec
        if not self.joined:
            return kind(tuple(leaves))
        pairs = zip(map(replicated, leaves), self.shapes, strict=True)
        full = (jnp.broadcast_to(a, rows + s) for a, s in pairs)
        return kind((jnp.concatenate([a.reshape(*rows, -1) for a in full], axis=-1),))

    def unpack(self, v: Vec) -> list[Array]:
        if not self.joined:
            return list(v.blocks)
        whole = v.blocks[0]
        parts = jax.lax.split(whole, [math.prod(s) for s in self.shapes], whole.ndim - 1)
        parts = [a.reshape(whole.shape[:-1] + s) for a, s in zip(parts, self.shapes, strict=True)]
        return (
            parts if self.shardings is None else jax.sharding.reshard(parts, list(self.shardings))
        )
