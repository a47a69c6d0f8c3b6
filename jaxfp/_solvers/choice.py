"""Which problems go to the interior-point solver, and with which linear algebra.

The dual solver and Newton's method take one to ten steps where it takes ten to thirty. So they keep
what they are good at: few rows, and for the dual solver curved variables that form no long chain.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._arrays.target import is_sharded
from .._tracing import lapack, patterns, program, sparsity
from .._tracing.patterns import Known, Pattern
from .._tracing.structure import Structure, prove
from .._tracing.switches import Switches
from .interior.algebra import LAPACK, Algebra, Dense, Iterative, Sparse

# Up to so many variables and rows, a problem needs no pattern; and is small; and is quick if dense.
_TINY, _SMALL, _MODEST = 40, 128, 1000
# Rows are many if there is one for every so many variables.
_MANY = 5
# The most multiplications in a dense factor; and in a sparse one, beyond so many for each entry.
_DENSE, _SPARSE, _PER_ENTRY = 4e9, 1e7, 30
# The most entries in a pattern, beyond so many for each variable and row.
_ENTRIES, _PER_UNKNOWN = 2 * 10**6, 30
# Variables and rows form a chain if two of them are so many links apart.
_CHAIN = 50
# With more switching functions for each variable, the solvers that stride over kinks are quicker.
_KINKS = 8


class Choice(NamedTuple):
    structure: Structure  # between the kinks
    algebra: Algebra | None  # None for the other solvers
    few_rows: bool  # those would do too, and need not gather sharded variables

    def algebra_in_use(self) -> Algebra | None:
        """On the target that is being traced for."""
        return None if self.few_rows and is_sharded() else self.algebra


def of(slopes: program.Program, known: Known) -> Choice:
    """For a problem with exact curvature."""
    return _cached(slopes, known) if sparsity.rows(slopes.jaxpr) > 1 else _cached(slopes, Known(()))


@functools.lru_cache(maxsize=program.CACHE_SIZE)
def switches_of(slopes: program.Program) -> tuple[Structure, Switches | None]:
    structure = prove(slopes.jaxpr)
    switches = Switches.of(slopes.jaxpr) if structure.piecewise else None
    return structure if switches is None else switches.structure, switches


@functools.lru_cache(maxsize=program.CACHE_SIZE)
def _cached(slopes: program.Program, known: Known) -> Choice:
    jaxpr, (structure, switches) = slopes.jaxpr, switches_of(slopes)
    n, m = sparsity.variables(jaxpr), sparsity.rows(jaxpr)
    by_products = m > 1 and sparsity.by_products(jaxpr, structure.separable)
    needed = by_products and not structure.separable  # no other solver takes it
    quadratic = switches is None and sparsity.is_small_quadratic(jaxpr, structure)
    few, small = m * m <= n and not needed, quadratic or (n + m <= _SMALL and switches is None)
    strides = switches is not None and (switches.size > _KINKS * n or n + m <= _TINY)
    if m == 1 and quadratic:
        return Choice(structure, Dense(False), few)
    # Where each evaluation factors a matrix, Newton's fewer steps pay.
    analysed = lapack.is_called(jaxpr)
    if m == 1 or (not needed and (strides or analysed or (few and not small))):
        return Choice(structure, None, few)

    most = _ENTRIES + _PER_UNKNOWN * (n + m)
    hessian = patterns.hessian(jaxpr, known, most) if structure.separable or n + m > _TINY else None
    linear = structure.linear and structure.linear_objective
    curved = structure.separable and not linear and (hessian is None or hessian.diagonal().all())
    if curved and few:
        return Choice(structure, None, few)

    jacobian = None
    if n + m > _TINY and sparsity.transposes(jaxpr):
        jacobian = patterns.jacobian(jaxpr, known, most)
    parts = 1 if switches is None else 2  # see `interior.kinks`
    dense_cost = (parts * n) ** 2 * (parts * n / 6 + m / 2)
    overlap = n + m <= _MODEST or (jacobian is not None and jacobian.nnz > m * n / 10)
    suits = not curved or (m * _MANY > n and overlap) or _is_chain(jacobian)
    if suits and jacobian is not None and hessian is not None:
        limit = _SPARSE + _PER_ENTRY * (jacobian.nnz + hessian.nnz)
        limit = min(limit, dense_cost / LAPACK) if dense_cost <= _DENSE else limit
        if (found := Sparse(jacobian, hessian, limit, parts)).cost <= limit:
            return Choice(structure, found, few)
    # Each column of a dense Hessian takes a product, unless it is constant or diagonal.
    cheap = structure.separable or structure.quadratic or small or m * _MANY > n
    if suits and dense_cost <= _DENSE and (cheap or needed):
        return Choice(structure, Dense(structure.separable and parts == 1), few)
    return Choice(structure, Iterative() if needed else None, few)


def _is_chain(jacobian: Pattern | None) -> bool:
    """By two sweeps of breadth-first search, from the row with the most variables."""
    if jacobian is None:
        return False
    graph = sparse.block_array([[None, jacobian], [jacobian.T, None]], format="csr")
    end = int(np.argmax(np.diff(jacobian.indptr)))
    for _ in range(2):
        order, parents = csgraph.breadth_first_order(graph, end, return_predecessors=True)
        end = node = int(order[-1])
    for _ in range(_CHAIN):
        if (node := parents[node]) < 0:
            return False
    return True
