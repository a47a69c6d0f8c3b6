"""The KKT matrix on a known pattern: its entries by colouring, and a sparse LDL'."""

import functools
import hashlib

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ...._arrays import target
from ...._arrays.vec import Vec
from ...._tracing import linear
from . import ordering
from .base import Factor, Hessian, Jacobian, Oracle, Product, products
from .colouring import Colouring
from .ldl import Plan

# LAPACK makes so many multiplications in the time of one that goes through indices.
LAPACK = 25


class Sparse:
    """It equals any other with the same patterns, and plans only when it is asked to."""

    def __init__(
        self, jacobian: sparse.csr_array, hessian: sparse.csr_array, most: float, parts: int = 1
    ) -> None:
        """`most` is the greatest `cost` worth knowing. Each variable may be a sum of `parts`."""
        self._given = jacobian, hessian, most
        if parts > 1:
            jacobian = sparse.hstack([jacobian] * parts, "csr")
            hessian = sparse.block_array([[hessian] * parts] * parts, format="csr")
        self.patterns, self._most = (jacobian, hessian), most
        self._plan = functools.cache(self._planned)
        for pattern in self.patterns:
            pattern.sort_indices()
        arrays = (b for a in self.patterns for b in (a.shape, a.indptr, a.indices))
        self._key = hashlib.sha256(np.concatenate([*arrays], dtype=np.int64).data).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparse) and self._key == other._key

    def whole(self) -> "Sparse":
        """For the variables themselves."""
        same = self.patterns[0].shape == self._given[0].shape
        return self if same else Sparse(*self._given[:2], np.inf)

    @property
    def graph(self) -> sparse.csr_array:
        jacobian, hessian = self.patterns
        upper = sparse.block_array(
            [
                [sparse.triu(hessian, 1), jacobian.T],
                [None, sparse.csr_array((jacobian.shape[0],) * 2, dtype=bool)],
            ]
        )
        return sparse.csr_array(upper + upper.T, dtype=bool)

    @functools.cached_property
    def _ordering(self) -> ordering.Ordering | None:
        return ordering.order(self.graph, self._most)

    @property
    def cost(self) -> float:
        """Of one factor, in multiplications that go through indices."""
        if self._ordering is None:
            return np.inf
        return self._ordering.updates + len(self._ordering.rest) ** 3 / 6 / LAPACK

    @functools.cached_property
    def _colourings(self) -> tuple[Colouring, Colouring]:
        jacobian, hessian = self.patterns
        return Colouring(jacobian, False), Colouring(hessian, True)

    def _planned(self, _: bool) -> Plan:
        """For a CPU or for another device."""
        assert self._ordering is not None
        (m, n), (j, h) = self.patterns[0].shape, self._colourings
        off = h.rows != h.columns
        entries = np.append(h.rows[off], j.rows + n), np.append(h.columns[off], j.columns)
        return Plan(self._ordering, n + m, n, *entries)

    def jacobian(self, oracle: Oracle, x: Array, y: Array) -> Jacobian:
        """Its products come from g's own program, which is quicker than going through indices."""
        push, pull = products(oracle, x, y)
        operator = linear.jacobian(lambda w: Vec((pull(w),)), Vec((x,)), y)
        return Jacobian(operator, self._colourings[0].entries(push, pull, x))

    def hessian(self, times: Product, x: Array) -> Hessian:
        h = self._colourings[1]
        entries, off = h.entries(times, times, x), h.rows != h.columns
        places = np.full(x.size, len(entries), np.int32)
        places[h.rows[~off]] = np.flatnonzero(~off)
        diagonal, entries = jnp.append(entries, jnp.zeros(1, x.dtype))[places], entries[off]
        ends = np.array([h.rows[off], h.columns[off]], np.int32)

        def sizes(a: Array) -> Array:
            return (abs(diagonal) * a).at[ends].add(abs(entries) * a[ends[::-1]])

        return Hessian(sizes, (diagonal, entries))

    def factor(self, hessian: Hessian, jacobian: Jacobian, dx: Array, dy: Array) -> Factor:
        diagonal, entries = hessian.entries
        whole, right = self._plan(target.current().cpu).factor(
            jnp.append(diagonal + dx, -dy), jnp.append(entries, jacobian.entries)
        )

        def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
            u = whole(jnp.append(rx, ry))
            return u[: dx.size], u[dx.size :]

        return Factor(solve, right)
