"""One use of a black box: its function and fixed arguments, and the form of its arrays."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import differences, function
from .function import Function


class Call:
    """Equal to another if it calls the same function on the same objects, bar JAX's arrays.

    Those arrays are its operands: the leaves of x, and then any among the further arguments.
    """

    def __init__(
        self, fun: Callable[..., Any], jac: Any, treedef: Any, x: Sequence[Any], args: Sequence[Any]
    ) -> None:
        self.fun, self.jac, self._treedef = fun, jac, treedef
        self._shapes = [a.shape for a in x]
        # An argument without such arrays arrives as the very object that was passed.
        flat = [
            jax.tree.flatten(a) if any(map(_is_operand, jax.tree.leaves(a))) else ([a], None)
            for a in args
        ]
        self._args = [([_OPERAND if _is_operand(a) else a for a in ls], t) for ls, t in flat]
        fixed = tuple((tuple(map(_name, leaves)), tree) for leaves, tree in self._args)
        forms = tuple((a.shape, a.dtype) for a in self.operands(x, args))
        self._key = _name(fun), _name(jac), treedef, fixed, forms

    @staticmethod
    def operands(x: Sequence[Any], args: Sequence[Any]) -> list[Any]:
        return [*x, *filter(_is_operand, jax.tree.leaves(tuple(args)))]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and self._key == other._key

    def function(self) -> Function:
        """With no evaluations yet."""

        def apply(fn: Callable[..., Any], x: np.ndarray, arrays: Sequence[np.ndarray]) -> Any:
            rest, args = iter(arrays), []
            for leaves, tree in self._args:
                leaves = [next(rest).copy() if a is _OPERAND else a for a in leaves]
                args.append(leaves[0] if tree is None else tree.unflatten(leaves))
            parts = zip(self._split(x), self._shapes, strict=True)
            return fn(self._treedef.unflatten([a.reshape(s) for a, s in parts]), *args)

        def joined(gradient: Any) -> Any:
            if jax.tree_util.treedef_is_leaf(self._treedef):
                return gradient
            parts = zip(self._treedef.flatten_up_to(gradient), self._shapes, strict=True)
            return np.hstack(
                [function.numbers(a, "jac").reshape(-1, math.prod(s)) for a, s in parts]
            )

        def fun(x: np.ndarray, *arrays: np.ndarray) -> Any:
            result = apply(self.fun, x, arrays)
            paired = self.jac is True and isinstance(result, tuple | list) and len(result) == 2
            return (result[0], joined(result[1])) if paired else result

        def jac(x: np.ndarray, *arrays: np.ndarray) -> Any:
            return joined(apply(self.jac, x, arrays))

        return Function(fun, jac if callable(self.jac) else self.jac, "The black box")

    def evaluate(
        self, fn: Function, operands: Sequence[Any], moving: Sequence[int], box: Sequence[Any]
    ) -> list[np.ndarray]:
        """The value, and its Jacobian in each of the `moving` operands.

        `box` is empty, or holds the solver's variables and their bounds, each as one vector.
        """
        count = len(self._shapes)
        x = np.concatenate([np.ravel(a) for a in operands[:count]]).astype(float)
        arrays = [np.asarray(a) for a in operands[count:]]
        arrays = [a.astype(float) if a.dtype.kind == "f" else a for a in arrays]
        value = fn.value(x, *arrays)

        def in_argument(i: int) -> np.ndarray:
            def at(a: np.ndarray) -> np.ndarray:
                return fn.value(x, *arrays[:i], a.reshape(arrays[i].shape), *arrays[i + 1 :])

            return differences.jacobian(at, arrays[i].ravel(), *_bounds(arrays[i].ravel(), ()))

        if any(i < count for i in moving):
            in_x = self._split(fn.jacobian(x, *_bounds(x, box), *arrays))
        return [value, *(in_x[i] if i < count else in_argument(i - count) for i in moving)]

    def _split(self, a: np.ndarray) -> list[np.ndarray]:
        return np.split(a, np.cumsum([math.prod(s) for s in self._shapes])[:-1], axis=-1)


_OPERAND = object()


def _is_operand(a: Any) -> bool:
    return isinstance(a, jax.Array)


def _name(a: Any) -> Any:
    """A bound method is a new object each time, like a number, and so compares by value."""
    by_value = isinstance(a, numbers.Number | str) or hasattr(a, "__func__")
    return (type(a), a) if by_value else id(a)


def _bounds(y: np.ndarray, box: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """For a black box's input. An entry that is none of the variables only keeps its sign."""
    lower, upper = np.where(y >= 0, 0, -np.inf), np.where(y < 0, 0, np.inf)
    if not box:
        return lower, upper
    x, low, high = (np.asarray(a, float) for a in box)
    if np.array_equal(x, y):
        return low, high
    # The input may be some of the variables, in any order. Equal ones share their tightest bounds.
    values, group = np.unique(x, return_inverse=True)
    least, most = np.full(values.size, -np.inf), np.full(values.size, np.inf)
    np.maximum.at(least, group[low < high], low[low < high])
    np.minimum.at(most, group[low < high], high[low < high])
    at = np.minimum(np.searchsorted(values, y), values.size - 1)
    known = (values[at] == y) & (least[at] < most[at])
    return np.where(known, least[at], lower), np.where(known, most[at], upper)
