"""A sparse LDL' in plain JAX, so that it batches and runs on any device.

NumPy lists every multiplication beforehand. The lists are cut into chunks of one width, none of
which spans two levels. So the factor and each substitution are one `scan`, however deep the order.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._arrays import target
from ...._arrays.control import like
from ...._arrays.rows import product
from ...._linalg import dense
from .ordering import Level, Ordering

# A trip of the scan costs as much as so many multiplications, on a CPU and elsewhere.
_TRIP = {True: 64, False: 4096}
_WIDEST = {True: 2**12, False: 2**20}


class Plan:
    """For a matrix whose first `positive` pivots should be positive, and the others negative.

    It suits the target that it was made for. Its values lie in one array: the diagonal, a spare 1,
    the given entries, and then the fill.
    """

    def __init__(
        self, ordering: Ordering, size: int, positive: int, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        slot, count = _slots(ordering, size, rows, columns)
        self._size, self._positive, self._fill = size, positive, count - size - 1 - len(rows)

        def updates(level: Level) -> np.ndarray:
            entries, (i, j) = slot(*level), _pairs(level)
            targets = slot(level.others[i], level.others[j])
            return np.array([targets, entries[i], entries[j], level.pivots[i]])

        self._updates = _chunks(list(map(updates, ordering.levels)), 4, size, count)
        self._entries = _chunks([np.array([slot(*a), *a]) for a in ordering.levels], 3, size, size)

        # The negative pivots come first.
        self._rest, place = ordering.rest[::-1].astype(np.int32), np.full(size, -1)
        place[self._rest] = np.arange(len(self._rest))
        i, j = (np.append(a, self._rest) for a in ordering.links)
        self._of_rest = np.array([slot(i, j), place[j], place[i]], np.int32)
        self._sparse = place < 0

    def factor(self, diagonal: Array, entries: Array) -> tuple[Callable[[Array], Array], Array]:
        """The solve, and whether the pivots have the signs that they should, in some order."""
        size, dtype, rest = self._size, diagonal.dtype, self._rest
        values = jnp.concatenate(
            [diagonal, jnp.ones(1, dtype), entries, jnp.zeros(self._fill, dtype)]
        )

        def eliminate(values: Array, chunk: Array) -> tuple[Array, None]:
            left, right, pivot = (_read(values, at) for at in chunk[1:])
            return _subtract(values, chunk[0], left * (right / pivot)), None

        # Without the barrier, XLA would fold what reads the indices.
        updates, at = lax.optimization_barrier((self._updates, self._entries))
        values = lax.scan(eliminate, values, updates)[0]
        lower, pivots = _read(values, at[:, 0]) / _read(values, at[:, 1]), values[:size]
        negative = jnp.sum((pivots < 0) & self._sparse, dtype=np.int32)
        right = (negative == self._sparse[self._positive :].sum()) & jnp.isfinite(lower.sum())
        if len(rest):
            places = jnp.zeros((len(rest),) * 2, dtype).at[self._of_rest[1], self._of_rest[2]]
            matrix = places.set(_read(values, self._of_rest[0]), unique_indices=True)
            root = _signed_cholesky(matrix, int((rest >= self._positive).sum()))
            right &= root[-1, -1] > 0

        def substitute(u: Array, source: int, reverse: bool) -> Array:
            def step(u: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
                factors, at = chunk
                return _subtract(u, at[3 - source], factors * _read(u, at[source])), None

            return lax.scan(step, like(lower, u), (lower, at), reverse=reverse)[0]

        def solve(rhs: Array) -> Array:
            u = substitute(jnp.append(rhs, jnp.zeros(1, dtype)), 1, False)
            scaled = u / values[: size + 1]
            if len(rest):
                signs = np.where(rest < self._positive, 1, -1).astype(dtype)
                solved = dense.solve_factored(root, signs, _read(u, rest))
                scaled = scaled.at[rest].set(solved, unique_indices=True)
            return substitute(scaled, 2, True)[:size]

        return solve, right


def _slots(
    ordering: Ordering, size: int, rows: np.ndarray, columns: np.ndarray
) -> tuple[Callable[..., np.ndarray], int]:
    """The place of each entry among the values, and the number of those."""

    def key(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.maximum(i, j).astype(np.int64) * size + np.minimum(i, j)

    given = np.concatenate([key(*[np.arange(size)] * 2), [-1], key(rows, columns)])
    filled = np.concatenate([key(*each) for each in (*ordering.levels, ordering.links)])
    keys = np.append(given, filled[~np.isin(filled, given, assume_unique=True, kind="sort")])
    order = np.argsort(keys).astype(np.int32)
    ordered = keys[order]
    return lambda i, j: order[np.searchsorted(ordered, key(i, j))], len(keys)


def _pairs(level: Level) -> tuple[np.ndarray, np.ndarray]:
    """Each entry with itself, and with each earlier one of its pivot."""
    place = np.arange(len(level.pivots), dtype=np.int32)
    first = np.maximum.accumulate(place * (np.diff(level.pivots, prepend=-1) != 0))
    counts = place - first + 1
    left = np.repeat(place, counts)
    return left, np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - first, counts)


def _chunks(levels: Sequence[np.ndarray], lists: int, spare: int, nowhere: int) -> np.ndarray:
    """Indices of shape (chunks, lists, width), padded with the spare. The first list may differ."""
    cpu, counts = target.current().cpu, np.array([a.shape[1] for a in levels], np.int64)
    widths = np.unique(np.geomspace(1, _WIDEST[cpu], 100).astype(int))
    width = min(widths, key=lambda w: (-(-counts // w)).sum() * (w + _TRIP[cpu]))
    ends = np.cumsum([0, *-(-counts // width)])
    chunks = np.full((ends[-1], lists, width), spare, np.int32)
    chunks[:, 0] = nowhere
    for k in range(lists):
        for start, level in zip(ends, levels, strict=False):
            whole, left = divmod(level.shape[1], width)
            chunks[start : start + whole, k] = level[k, : whole * width].reshape(whole, width)
            chunks[start + whole : start + whole + bool(left), k, :left] = level[k, whole * width :]
    return chunks


def _read(a: Array, at: Array | np.ndarray) -> Array:
    return a.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _subtract(a: Array, at: Array, terms: Array) -> Array:
    return a.at[at].add(-terms, mode="drop", wrap_negative_indices=False)


def _signed_cholesky(matrix: Array, count: int) -> Array:
    """L such that L S L' has this lower triangle, where S has `count` of -1 and then 1."""
    first = lax.linalg.cholesky(-matrix[:count, :count], symmetrize_input=False)
    if count == len(matrix):
        return first
    below = matrix[count:, :count]
    if count:
        below = -lax.linalg.triangular_solve(first, below, lower=True, transpose_a=True)
    last = matrix[count:, count:] + product(below, below.T)
    last = lax.linalg.cholesky(last, symmetrize_input=False)
    return jnp.block([[first, jnp.zeros_like(below.T)], [below, last]])
