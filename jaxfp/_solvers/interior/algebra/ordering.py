"""The order of elimination for a sparse LDL': multiple minimum degree (Liu, 1985), with a slack.

Each level eliminates unknowns of low degree that are not neighbours, and so do not wait for each
other. On a chain that is cyclic reduction. Once the graph is dense, LAPACK factors the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# The rest is dense from this density; but below this size, a call of LAPACK costs more.
_DENSITY, _LEAST = 0.2, 24
# A level takes degrees up to this many times their first decile.
_SLACK = 1.5


class Level(NamedTuple):
    """The entries below its pivots, grouped by pivot."""

    pivots: np.ndarray
    others: np.ndarray


class Ordering(NamedTuple):
    levels: list[Level]
    rest: np.ndarray
    links: tuple[np.ndarray, np.ndarray]  # the entries among the rest
    updates: int  # multiplications in the levels


def order(graph: sparse.csr_array, most: float) -> Ordering | None:
    """`graph` has no diagonal. None if the levels would take more than `most` updates."""
    names, rng, levels, updates = (
        np.arange(graph.shape[0], dtype=np.int32),
        np.random.default_rng(0),
        [],
        0,
    )
    while len(names) and (len(names) <= _LEAST or graph.nnz < _DENSITY * len(names) ** 2):
        chosen = _independent(graph, rng)
        columns = graph[chosen]
        degrees = np.diff(columns.indptr).astype(np.int64)
        updates += int(degrees @ (degrees + 1)) // 2
        if updates > most:
            return None
        levels.append(Level(np.repeat(names[chosen], degrees), names[columns.indices]))
        columns, names = columns[:, ~chosen], names[~chosen]
        filled = sparse.csr_array(graph[~chosen][:, ~chosen] + columns.T @ columns)
        filled.data &= filled.indices != np.repeat(np.arange(len(names)), np.diff(filled.indptr))
        filled.eliminate_zeros()
        graph = filled
    rows, columns = sparse.tril(graph).nonzero()
    return Ordering(levels, names, (names[rows], names[columns]), updates)


def _independent(graph: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Luby's algorithm, in which the lower degree wins."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    rank, owners = degrees + rng.random(size), np.repeat(np.arange(size), degrees)
    open_ = degrees <= max(_SLACK * np.quantile(degrees, 0.1), degrees.min() + 1)
    edges, chosen = (owners, graph.indices), np.zeros(size, bool)
    while open_.any():
        live = open_[edges[0]] & open_[edges[1]]
        edges = edges[0][live], edges[1][live]
        wins = open_.copy()
        wins[edges[0][rank[edges[0]] > rank[edges[1]]]] = False
        chosen |= wins
        open_ &= ~wins
        open_[edges[0][wins[edges[1]]]] = False
    return chosen
