"""SciPy's bounds and constraints, as a box and rows g <= 0."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .. import _inputs
from .._host.function import numbers
from .._tracing.sparsity import check_dense
from .guarded import Guarded

check_count = functools.partial(check_dense, cause="through SciPy")
# Of a sparse matrix, made dense: 0.8 GB, of which a solve holds several copies.
_MOST_ENTRIES = 10**8


def box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    else:
        pairs = [] if bounds is None else list(bounds)
        if any(not hasattr(pair, "__len__") or len(pair) != 2 for pair in pairs):
            raise ValueError("bounds must be a Bounds, or a (min, max) pair for each variable.")
        sides = [
            [end if pair[i] is None else np.asarray(pair[i]).item() for pair in pairs] or end
            for i, end in enumerate((-np.inf, np.inf))
        ]
    try:
        lower, upper = (np.broadcast_to(np.asarray(a, float), n).copy() for a in sides)
    except ValueError as error:
        raise ValueError(f"bounds has {np.size(sides[0])} entries, but x0 has {n}.") from error
    _inputs.check_values("", lower, upper)
    return lower, upper


class _Constraint(NamedTuple):
    """low <= c(x) <= high."""

    function: Guarded
    low: np.ndarray
    high: np.ndarray
    linear: bool


class _Row(NamedTuple):
    constraint: int
    entry: int  # of its c
    sign: float  # g = sign (c - limit)
    limit: float
    equality: bool


class Rows:
    """In the order and with the signs of SLSQP's multipliers, for which L = f - mu c."""

    def __init__(self, given: Any, start: np.ndarray, steps: Any) -> None:
        single = isinstance(given, dict) or hasattr(given, "lb")
        given = [given] if single else [] if given is None else list(given)
        linear = [c for c in given if hasattr(c, "A")]
        check_count(sum(_count(c.lb, c.ub, c.A.shape[0]) for c in linear))
        self._all = [_standard(c, f"constraints[{i}]", start, steps) for i, c in enumerate(given)]
        check_count(sum(_count(c.low, c.high, c.low.size) for c in self._all))
        self._ends = np.cumsum([0, *(c.low.size for c in self._all)])
        equal: list[_Row] = []
        unequal: list[_Row] = []
        mixed: list[_Row] = []  # the inequalities of a constraint that has equalities too
        for i, (_, low, high, *_) in enumerate(self._all):
            same = low == high
            equal += [_Row(i, j, -1, low[j], True) for j in np.flatnonzero(same).tolist()]
            (mixed if same.any() else unequal).extend(
                _Row(i, j, sign, side[j], False)
                for sign, side in ((-1, low), (1, high))
                for j in np.flatnonzero(np.isfinite(side) & ~same).tolist()
            )
        self._rows = [*equal, *unequal, *mixed]
        self._index = np.array([self._ends[r.constraint] + r.entry for r in self._rows], int)
        self._sign, self._limit = (np.array([r[k] for r in self._rows], float) for k in (2, 3))
        self.equality = np.array([r.equality for r in self._rows], bool)
        self.linear = all(c.linear for c in self._all)
        self.functions = [c.function for c in self._all if not c.linear]
        kept = (np.any(getattr(c, "keep_feasible", False)) for c in given)
        self.kept_feasible = [f"constraints[{i}]" for i, flag in enumerate(kept) if flag]

    def values(self, x: np.ndarray) -> np.ndarray:
        # Not a generator, which would turn a function's StopIteration into another error.
        values = np.concatenate([[], *[c.function.value(x).ravel() for c in self._all]])
        if values.size != self._ends[-1]:
            raise ValueError("A constraint must return the same number of values at every point.")
        return self._sign * (values[self._index] - self._limit)

    def jacobian(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        parts = [c.function.jacobian(x, lower, upper) for c in self._all]
        return self._sign[:, None] * np.vstack([np.zeros((0, x.size)), *parts])[self._index]

    def name(self, row: int) -> str:
        constraint, entry, *_ = self._rows[row]
        return f"constraints[{constraint}]" + f"[{entry}]" * (self._all[constraint].low.size > 1)


def _count(low: Any, high: Any, size: int) -> int:
    """Of the rows that these limits make."""
    low, high = np.broadcast_arrays(low, high, np.empty(size, bool))[:2]
    return int(np.isfinite(low).sum() + (np.isfinite(high) & (low != high)).sum())


def _standard(c: Any, name: str, start: np.ndarray, steps: Any) -> _Constraint:
    low: Any
    high: Any
    if isinstance(c, dict):
        kind = str(c.get("type", "")).lower()
        if kind not in ("eq", "ineq") or not callable(c.get("fun")):
            raise ValueError(f'{name} needs a "type" of "eq" or "ineq", and a function "fun".')
        fun, jac, args = c["fun"], c.get("jac"), c.get("args", ())
        low, high = 0, 0 if kind == "eq" else np.inf
    elif hasattr(c, "A"):
        if hasattr(c.A, "toarray") and math.prod(c.A.shape) > _MOST_ENTRIES:
            raise ValueError(
                f"{name} has shape {c.A.shape}, and scipy_method would store it densely; the limit "
                f"is {_MOST_ENTRIES:,} entries. jaxfp.minimize keeps a g written in JAX sparse."
            )
        matrix = np.atleast_2d(numbers(c.A, name))
        if matrix.shape[1] != start.size:
            raise ValueError(f"{name} has {matrix.shape[1]} columns, but x0 has {start.size}.")
        fun, jac, args, low, high = matrix.dot, lambda _: matrix, (), c.lb, c.ub
    elif hasattr(c, "lb"):
        fun, jac, args, low, high = c.fun, c.jac, (), c.lb, c.ub
    else:
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint.")
    function = Guarded(fun, jac, args, name, steps)
    size = function.value(start).size
    try:
        low, high = (np.broadcast_to(np.asarray(a, float).ravel(), size) for a in (low, high))
    except ValueError as error:
        raise ValueError(f"{name} returns {size} values, which lb and ub do not fit.") from error
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"{name} needs a finite number between lb and ub, and neither may be NaN.")
    return _Constraint(function, low, high, hasattr(c, "A"))
