"""A sparse matrix of units by totals, as a pytree."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._labelled import Labelled, Labels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseMatrix:
    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    labels: Labels | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        """From one of SciPy's."""
        coo = matrix.reshape(matrix.shape[0], -1).tocoo()
        rows, columns, values = map(jnp.asarray, (coo.row, coo.col, coo.data.astype(np.float64)))
        return cls(rows, columns, values, coo.shape)

    def totals(self, x: Array) -> Array:
        """x times the matrix."""
        # A scatter adds one term at a time, which loses three digits over 100,000 equal weights.
        # So each total is the sum of many partial sums.
        units, totals = self.shape
        parts = max(1, min(math.isqrt(units), len(self.rows) // max(totals, 1)))
        slots = self.columns * parts + self.rows % parts
        sums = jax.ops.segment_sum(self.values * jnp.asarray(x)[self.rows], slots, totals * parts)
        return sums.reshape(totals, parts).sum(1)

    def labelled(self, values: Array) -> Any:
        return values if self.labels is None else Labelled(values, self.labels)
