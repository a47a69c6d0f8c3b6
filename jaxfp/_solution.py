"""What a solve returns, and what each status means."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ._labelled import Labelled
from ._tracing.program import is_concrete


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.message` gives the cause and a remedy in words."""

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE = 5
    INVALID_BOUNDS = 6
    ASSUMPTION_VIOLATED = 7
    SMALL_CHANGE = 8
    NONSMOOTH = 9
    IMPRECISE = 10


class Solver(enum.IntEnum):
    """Which solver `minimize` chose, from the method and the structure of f and g."""

    UNKNOWN = 0  # in a solution that an earlier release stored
    DUAL = 1  # separable variables
    ACTIVE_SET = 2  # a small quadratic program, in a solution that an earlier release stored
    NEWTON = 3  # coupled variables, with exact curvature
    SECANT = 4  # gradients alone
    FIXED_POINT = 5  # the paper's methods, and the optimality criteria
    INTERIOR = 6  # several rows, with a factor of the KKT matrix


RUNNING = -1  # inside the loop only

MESSAGES = {
    Status.SUCCESS: "The point passes the KKT test.",
    Status.MAX_STEPS: (
        "The step limit was reached. Raise max_steps, or pass sol.x back as the start. "
        "If one of the paper's methods cycles, lower w or raise p."
    ),
    Status.STALLED: (
        "No step improves the point: the precision of its dtype is used up, or f or g is noisy "
        "or not smooth there. Loosen tol, leave out `dtype`, or check any hand-written gradient."
    ),
    Status.INFEASIBLE: (
        "No point that meets the constraints was found; x violates them least. Raise the budget or "
        "widen the bounds, and check the sign of g (g <= 0 is feasible). "
        "If g is not convex, try another start."
    ),
    Status.UNBOUNDED: (
        "f keeps falling as x grows without limit. Give an upper bound to the variables that "
        "g does not restrain, and check the signs of f and g."
    ),
    Status.NONFINITE: (
        "f, g or a gradient is NaN or infinite. Check the data and the start. For an overflow, "
        "minimise log f, start nearer the answer, or change the units."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds are invalid. Neither may be NaN, and a finite number must lie between them."
    ),
    Status.ASSUMPTION_VIOLATED: (
        "This method needs x > 0, and slopes of f and g that oppose each other in every variable. "
        "Use the default method, Adaptive(), which does not."
    ),
    Status.SMALL_CHANGE: (
        "Stopped by the paper's rule: f barely changes, which does not show optimality. "
        "See the residual, or leave out `stop` to go on to the KKT test."
    ),
    Status.NONSMOOTH: (
        "f or g has a kink here that jaxfp cannot follow: one of several variables, as a max or a "
        "norm has, or any kink with gradients alone. x is the best point found. Give each piece "
        "its own variable or constraint: for the largest of some terms, minimise t with each term "
        "at most t. Noisy slopes look the same; for those, loosen tol."
    ),
    Status.IMPRECISE: (
        "Rounding hides the answer, so x may be far from it. If constraints are nearly dependent, "
        "as a year and its square are, centre their data or drop one. If a NumPy function rounds "
        "its value, remove the rounding or give its gradient."
    ),
}


# Up to this many rows at fault are all named. Of more, only the worst few are.
_MOST_NAMES, _WORST = 20, 6
_FAULTS = {Status.INFEASIBLE: "conflict", Status.IMPRECISE: "are nearly dependent"}


def row_name(tree: Any, row: int) -> str:
    """The expression that picks an entry out of what g returns."""
    for path, leaf in jax.tree.leaves_with_path(tree, lambda a: isinstance(a, Labelled)):
        if row < np.size(leaf):
            index: Any = [int(i) for i in np.unravel_index(row, np.shape(leaf))]
            index = list(leaf.labels.names[row]) if isinstance(leaf, Labelled) else index
            return f"g{jax.tree_util.keystr(path)}{index or ''}"
        row -= np.size(leaf)
    raise IndexError(row)


def flat_rows(tree: Any, count: int = 1) -> np.ndarray:
    """A column for each constraint."""
    parts = (np.reshape(a, (count, -1)) for a in jax.tree.leaves(tree))
    return np.hstack([np.zeros((count, 0)), *parts])


def blame(status: int, name: Callable[[int], str], multipliers: np.ndarray, g: np.ndarray) -> str:
    """A sentence that names those of several rows that are at fault for a status, if any are."""
    blamed, verb = np.flatnonzero(multipliers).tolist(), _FAULTS.get(Status(status))
    if len(multipliers) < 2 or not blamed or verb is None:
        return ""
    if len(blamed) <= _MOST_NAMES:
        verb = "cannot be met" if (len(blamed), status) == (1, Status.INFEASIBLE) else verb
        return f"{', '.join(map(name, blamed))} {verb}. "
    worst = [blamed[i] for i in np.argsort(-(multipliers * g)[blamed], kind="stable")[:_WORST]]
    return (
        f"{len(blamed):,} of the {len(g):,} constraints {verb}, and have a nonzero multiplier. "
        f"The worst are {', '.join(map(name, worst))}. "
    )


def _remedy(name: Callable[[int], str], weights: np.ndarray) -> str:
    """The weighted sum of the rows is at least 1 all over the box."""
    moves = (f"{name(i)} by {1 / abs(weights[i]):,.6g}" for i in np.flatnonzero(weights).tolist())
    return f"To end that, move the limit of {', or of '.join(moves)}. "


class ConvergenceWarning(RuntimeWarning):
    """A plain call to `minimize` ended without success."""


class _Text(str):
    """Prints without quotes inside a container."""

    __repr__ = str.__str__


class History(NamedTuple):
    """Entry k is the point tried in iteration k; entry 0 is the start. NaN after the last."""

    fun: Array
    constraint: Any
    multiplier: Any
    residual: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `minimize`: a pytree of arrays that passes through `jit`, `vmap` and `scan`."""

    x: Any  #: the point, shaped like x0; after a failure, the best one seen
    fun: Array  #: f at x
    constraint: Any  #: g at x
    multiplier: Any  #: mu in f + mu g, shaped like g: the worth of one more unit; 0 if slack
    at_lower: Any  #: booleans shaped like x
    at_upper: Any
    residual: Array  #: the KKT residual, free of units
    nit: Array  #: iterations
    nfev: Array  #: evaluations of f, probes and rejected steps included
    status: Array  #: a `Status`, as an integer array
    success: Array  #: whether x passes the KKT test
    history: History | None = None
    nhev: Any = 0  #: Hessian products, and passes for higher derivatives
    solver: Any = 0  #: a `Solver`, as an integer array
    secants: tuple[Array, ...] | None = None  #: curvature that was fitted, for a warm start

    @property
    def message(self) -> str:
        """The cause and a remedy; for a batch, a count per status. Not for use inside `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("Solution.message needs concrete values; inside jit, use sol.status.")
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        statuses = [Status(int(code)) for code in codes]
        if np.ndim(self.status) == 0:
            return f"{statuses[0].name}: {self._blame()}{MESSAGES[statuses[0]]}"
        lines = zip(counts, statuses, strict=True)
        return "\n".join(f"{count} {s.name}: {MESSAGES[s]}" for count, s in lines)

    def _blame(self) -> str:
        if int(self.status) not in _FAULTS:
            return ""
        mu, g = (flat_rows(rows)[0] for rows in (self.multiplier, self.constraint))
        name = functools.partial(row_name, self.multiplier)
        if conflicts := vars(self).get("_conflicts"):  # see `_conflicts`
            return "".join(
                blame(int(self.status), name, a, g) + _remedy(name, a) for a in conflicts
            )
        return blame(int(self.status), name, mu, g)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        readable = all(
            isinstance(a, np.ndarray | np.generic | Array) and is_concrete(a) for a in leaves
        )
        # Tangents and other mapped copies hold no real status.
        if not (leaves and readable and np.issubdtype(self.status.dtype, np.integer)):
            return f"Solution(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"

        def count(mask: Any) -> int:
            return sum(int(np.sum(a)) for a in jax.tree.leaves(mask))

        def show(a: Any) -> str:
            style: Any = {"float_kind": lambda x: f"{x:.6g}"}
            text = np.array2string(np.asarray(a), threshold=8, edgeitems=3, formatter=style)
            return " ".join(text.split())

        def show_tree(tree: Any) -> str:
            return str(jax.tree.map(lambda a: _Text(show(a)), tree))

        rows = {
            "x": show_tree(self.x),
            "fun": show(self.fun),
            "constraint": show_tree(self.constraint),
            "multiplier": show_tree(self.multiplier),
            "on bounds": f"{count(self.at_lower)} at lower, {count(self.at_upper)} at upper",
            "residual": show(self.residual),
            "work": f"{show(self.nit)} iterations, {show(self.nfev)} evaluations",
            "solver": ", ".join(Solver(int(code)).name for code in np.unique(self.solver)),
        }
        return "\n".join([self.message, *(f"  {name:<11} {text}" for name, text in rows.items())])


jax.export.register_namedtuple_serialization(History, serialized_name="jaxfp.History")
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxfp.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)
