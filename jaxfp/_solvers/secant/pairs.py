"""Recent steps s, and the changes y in the Lagrangian's slope that they caused."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vec as v
from ..._arrays.control import Unheld
from ..._arrays.rows import Rows
from ..._arrays.vec import Vec

# Enough pairs for a dozen stiff directions; fewer where they would hold this many numbers.
_MOST, _FEWEST, _NUMBERS = 32, 8, 4_000_000


class Pairs(NamedTuple):
    """A ring of rows, so that a new pair is written in place."""

    rows: Unheld[tuple[Vec, Vec]]  # a waiting lane only rewrites the row that is next to go
    pushes: Array

    @classmethod
    def empty(cls, like: Vec) -> "Pairs":
        count = max(min(_MOST, like.size, _NUMBERS // like.size), _FEWEST)
        rows = v.lift(lambda a: jnp.broadcast_to(jnp.zeros_like(a), (count, *a.shape)))(like)
        return cls(Unheld((Rows(rows.blocks),) * 2), jnp.int32(0))

    @property
    def capacity(self) -> int:
        return len(self.rows.value[0].blocks[0])

    def pushed(self, s: Vec, y: Vec, keep: Array) -> "Pairs":
        @v.lift
        def write(rows: Array, row: Array) -> Array:
            row = jnp.where(keep, row, 0)
            return lax.dynamic_update_index_in_dim(rows, row, self.pushes % len(rows), 0)

        old_s, old_y = self.rows.value
        return Pairs(Unheld((write(old_s, s), write(old_y, y))), self.pushes + keep)

    def newest(self, count: int) -> tuple[Vec, Vec]:
        """The rows of s and of y, newest first. Those not yet written are zero."""
        order = (self.pushes - 1 - jnp.arange(count, dtype=jnp.int32)) % self.capacity
        take = v.lift(lambda rows: rows.at[order].get(mode="promise_in_bounds"))
        s, y = self.rows.value
        return take(s), take(y)
