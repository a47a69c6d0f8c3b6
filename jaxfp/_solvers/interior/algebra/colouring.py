"""The entries of a sparse matrix from few products (Curtis, Powell and Reid, 1974).

Rows of one colour share no column, so one product with the transpose yields them all. A long column
would need a colour for each of its rows, so it is read from a product of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ...._arrays.control import like
from .base import Product


class Colouring:
    """`rows` and `columns` list the entries; of a symmetric matrix, those of one triangle."""

    def __init__(self, pattern: sparse.csr_array, symmetric: bool) -> None:
        (m, n), (rows, columns) = pattern.shape, pattern.nonzero()
        counts = np.bincount(columns, minlength=n)
        order = np.argsort(-counts, kind="stable")
        self._long = order[: np.argmin(np.arange(n + 1) + np.append(counts[order], 0))]
        rank = np.full(n, n)
        rank[self._long] = np.arange(len(self._long))
        short = (rank[columns] == n) & (rank[rows] == n if symmetric else True)
        self._colours = _greedy(rows[short], columns[short], m, n)
        count = self._colours.max() + 1
        if symmetric:
            kept = np.where(short, columns <= rows, rank[columns] <= rank[rows])
            rows, columns, short = rows[kept], columns[kept], short[kept]
        places = np.where(
            short, self._colours[rows] * n + columns, count * n + rank[columns] * m + rows
        )
        self.rows, self.columns, self._places = np.array([rows, columns, places], np.int32)
        self._width = n

    def entries(self, push: Product, pull: Product, x: Array) -> Array:
        """`push` multiplies by the matrix, and `pull` by its transpose. `x` gives the type."""

        def each(product: Product, a: np.ndarray, b: np.ndarray) -> Array:
            seeds = jnp.equal(a[:, None].astype(np.int32), b.astype(np.int32)).astype(x.dtype)
            # XLA would take seconds to fold products with constants.
            return jax.vmap(product)(jax.lax.optimization_barrier(like(x, seeds))).ravel()

        parts = [jnp.zeros(0, x.dtype)]
        if self._colours.max() >= 0:
            parts.append(each(pull, np.arange(self._colours.max() + 1), self._colours))
        if len(self._long):
            parts.append(each(push, self._long, np.arange(self._width)))
        return jnp.concatenate(parts).at[self._places].get(mode="promise_in_bounds")


def _greedy(rows: np.ndarray, columns: np.ndarray, m: int, n: int) -> np.ndarray:
    """The first colour that none of a row's columns has met; -1 for an empty row."""
    ends, indices = np.searchsorted(rows, np.arange(m + 1)).tolist(), columns.tolist()
    met, colours = [0] * n, [-1] * m  # a bit for each colour
    for i in np.unique(rows).tolist():
        own, used = indices[ends[i] : ends[i + 1]], 0
        for j in own:
            used |= met[j]
        colours[i] = (used ^ (used + 1)).bit_length() - 1
        bit = 1 << colours[i]
        for j in own:
            met[j] |= bit
    return np.array(colours, np.int64)
