"""The smallest conflicts among the rows of an infeasible problem, found on the host.

Among redundant rows, a solver's proof spreads its weights over many. The proof with the least
1-norm is sparse: its weights are the multipliers of the linear program that minimises the largest
relative violation. HiGHS solves that, so a solve that succeeds pays nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ._derivatives.hessian import NO_DERIVATIVE

# The solver's proof stands beyond so many rows times variables, entries, conflicts or rows named.
_DENSE, _ENTRIES, _CONFLICTS, _NAMED = 3e7, 1e6, 5, 20
# A relative violation or weight below this is only the tolerance of HiGHS, or the rounding of g.
_TRACE = 1e-6


def smallest(
    g: Callable[[Sequence[Array]], Array],
    equality: np.ndarray,
    x: Sequence[Array],
    lower: Sequence[Any],
    upper: Sequence[Any],
) -> list[np.ndarray]:
    """The weights of each, such that their sum of the rows' tangents at x is at least 1."""
    if equality.size * sum(a.size for a in x) > _DENSE:
        return []
    try:
        values, dense = _linearised(g, x)
    except NO_DERIVATIVE:  # a callback that cannot be batched
        return []
    flat, low, high = (
        np.hstack([np.broadcast_to(a, b.shape).ravel() for a, b in zip(each, x, strict=True)]) * 1.0
        for each in (x, lower, upper)
    )
    if not np.isfinite(dense).all() or np.count_nonzero(dense) > _ENTRIES:
        return []
    size = np.maximum(abs(flat), np.minimum(abs(flat).mean() or 1, high - low), dtype=float)
    rows = sparse.csr_array(dense) * size
    scale = abs(rows).sum(1) + abs(values)
    open_ = np.isfinite(scale) & (scale > 0)
    box = np.c_[low - flat, high - flat] / np.where(size > 0, size, 1)[:, None]

    found: list[np.ndarray] = []
    while len(found) <= _CONFLICTS and sum(map(np.count_nonzero, found)) <= _NAMED:
        weights = _least_proof(sparse.csr_array(rows), values, scale, box, open_, equality)
        if weights is None:
            return found
        found.append(weights)
        # Rows on the same variables might only repeat this conflict, if they are redundant.
        open_ &= abs(rows) @ (abs(weights) @ abs(rows)) == 0
        open_ &= weights == 0
    return []


def _linearised(
    g: Callable[[Sequence[Array]], Array], x: Sequence[Array]
) -> tuple[np.ndarray, np.ndarray]:
    @jax.jit
    def both(x: Sequence[Array]) -> tuple[Array, Array]:
        values, pull = jax.vjp(g, x)

        def row(i: Array) -> Array:
            (parts,) = pull((jnp.arange(len(values)) == i).astype(values.dtype))
            return jnp.concatenate([a.ravel() for a in parts])

        return values, jax.lax.map(row, jnp.arange(len(values)))

    values, dense = both(list(x))
    return np.asarray(values, float), np.asarray(dense)


def _least_proof(
    rows: sparse.csr_array,
    values: np.ndarray,
    scale: np.ndarray,
    box: np.ndarray,
    open_: np.ndarray,
    equality: np.ndarray,
) -> np.ndarray | None:
    """None if the open rows can all hold."""
    from scipy import optimize  # which is slow to import

    sides = np.flatnonzero(open_), np.flatnonzero(open_ & equality)
    index, signs = np.hstack(sides), np.repeat([1, -1], [len(a) for a in sides])
    if not len(index):
        return None
    factor = signs / scale[index]
    matrix = sparse.hstack([rows[index] * factor[:, None], -np.ones((len(index), 1))])
    cost, bounds = np.append(np.zeros(len(box)), 1), np.vstack([box, [0, np.inf]])
    end = optimize.linprog(cost, matrix, -values[index] * factor, bounds=bounds, method="highs-ds")
    if not (end.success and end.fun > _TRACE):
        return None
    duals = np.where(-end.ineqlin.marginals > _TRACE, -end.ineqlin.marginals, 0)
    return np.bincount(index, duals * factor / end.fun, len(values))
