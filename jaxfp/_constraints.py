"""Between what the user's g returns and the rows that the solver sees."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _inputs
from ._arrays.control import replicated
from ._nlp import Warm
from ._solution import Solution
from ._solvers.general.method import Method


@dataclasses.dataclass(frozen=True)
class Flags:
    """A bool for each of very many rows, which is quick to hash."""

    packed: bytes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.frombuffer(self.packed, bool).copy()


class Constraints:
    """g as a function of the leaves of x: a scalar for one row, and a vector for several.

    Calling it, as tracing does, records the form of what g returns.
    """

    def __init__(self, g: Callable[..., Any] | None, variables: Any, args: Sequence[Any]) -> None:
        self._g, self._variables, self._args = g, variables, args
        self._treedef: Any = None
        self._shapes: list[tuple[int, ...]] = []

    @property
    def count(self) -> int:
        return sum(map(math.prod, self._shapes))

    def __call__(self, *leaves: Array) -> Array:
        x, dtype = self._variables.unflatten(leaves), leaves[0].dtype
        value = None if self._g is None else _inputs.call(self._g, "g", x, self._args)
        if value is None and self._g is not None:
            raise ValueError("g returned None. Return its value, or pass g=None for bounds only.")
        given, self._treedef = jax.tree.flatten(value)
        parts = [_inputs.result(a, "g", dtype) for a in given]
        self._shapes = [a.shape for a in parts]
        if self.count == 0:  # one row that never binds
            return jnp.full((), -1, dtype)
        if self.count == 1:
            return next(a for a in parts if a.size).reshape(())
        return jnp.concatenate([replicated(a).ravel() for a in parts])

    @staticmethod
    def check_flags(equality: Any) -> None:
        for flag in jax.tree.leaves(equality, is_leaf=lambda a: a is None):
            if isinstance(flag, jax.core.Tracer) or np.asarray(flag).dtype != bool:
                raise TypeError(f"equality must be True or False, and not traced; got {flag!r}.")

    def equalities(self, equality: Any, method: Method) -> bool | Flags:
        """Whether the one row is an equality, or each of several."""
        self.check_flags(equality)
        if self.count != 1 and method.curvature is None:
            raise ValueError(
                f"{type(method).__name__} is a method for one constraint, and there are "
                f"{self.count}. Use the default method, Adaptive()."
            )
        if jax.tree_util.treedef_is_leaf(self._treedef) and isinstance(equality, list | tuple):
            equality = np.asarray(equality)
        form = self._treedef.unflatten([np.empty(shape, bool) for shape in self._shapes])
        try:
            parts = [
                np.broadcast_to(flag, leaf.shape).ravel()
                for flag, subtree in _matched(equality, form)
                for leaf in jax.tree.leaves(subtree)
            ]
        except (ValueError, TypeError) as error:
            shapes = jax.tree.map(np.shape, form)
            raise ValueError(
                f"equality does not fit what g returns, whose shapes are {shapes}. Give one bool, "
                "or bools as an array or a pytree prefix of that."
            ) from error
        flags = np.concatenate([np.zeros(0, bool), *parts])
        return Flags(flags.tobytes()) if self.count > 1 else bool(flags.any())

    def warm(self, earlier: Solution, equality: Any, method: Method, dtype: Any) -> Warm:
        shapes = [jnp.shape(a) for a in jax.tree.leaves(earlier.multiplier)]
        if shapes != self._shapes or jnp.shape(earlier.success):
            raise ValueError(
                f"x0 is a Solution whose multipliers have the shapes {shapes}, but g returns "
                f"{self._shapes}. To start from its point alone, pass its x."
            )
        parts = [jnp.ravel(a) for a in jax.tree.leaves(earlier.multiplier)]
        mu = jnp.concatenate([*parts, jnp.zeros(int(not self.count))]).astype(dtype)
        mu = jnp.where(np.array(self.equalities(equality, method)), mu, jnp.maximum(mu, 0))
        solved = earlier.success & jnp.isfinite(mu).all()
        return Warm(solved, jnp.where(solved, mu if self.count > 1 else mu[0], 0), earlier.secants)

    def restore(self, sol: Solution) -> Solution:
        """The solution, with its rows in the form that g returns."""

        def shaped(a: Array, leading: tuple[int, ...]) -> Any:
            if self._shapes == [()]:
                return self._treedef.unflatten([a])
            a, ends = a.reshape(*leading, -1), np.cumsum([0, *map(math.prod, self._shapes)])
            parts = zip(ends, ends[1:], self._shapes, strict=False)
            return self._treedef.unflatten([a[..., i:j].reshape(leading + s) for i, j, s in parts])

        def fields(of: Any, leading: tuple[int, ...]) -> dict[str, Any]:
            return {k: shaped(getattr(of, k), leading) for k in ("constraint", "multiplier")}

        history = sol.history
        if history is not None:
            history = history._replace(**fields(history, history.fun.shape))
        return dataclasses.replace(sol, history=history, **fields(sol, ()))


def _matched(prefix: Any, tree: Any) -> list[tuple[Any, Any]]:
    """Each leaf of a prefix with its subtree. A list of bools may stand for an array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(isinstance(a, bool | np.bool_) for a in node)

    pairs: list[tuple[Any, Any]] = []
    treedef: Any
    flags, treedef = jax.tree.flatten(prefix, is_leaf=is_array)
    for flag, subtree in zip(flags, treedef.flatten_up_to(tree), strict=True):
        if isinstance(subtree, list | tuple) and np.ndim(flag) == 1:
            pairs += zip(flag, subtree, strict=True)
        else:
            pairs.append((flag, subtree))
    return pairs
