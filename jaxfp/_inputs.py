"""Checks and conversions of the user's input, with errors in the user's terms."""

import functools
import numbers
import re
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _labels
from ._solvers.general.method import Method
from ._tracing.program import is_concrete

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _is_number_list(node: Any) -> bool:
    def scalar(item: Any) -> bool:
        return isinstance(item, numbers.Number | np.generic)

    return isinstance(node, list) and len(node) > 0 and all(map(scalar, node))


def _real(leaf: Any, name: str) -> Any:
    """An array of real numbers, left on the host if it is not on a device already."""
    if _is_number_list(leaf) or not isinstance(leaf, Array):
        leaf = np.asarray(leaf)
        if leaf.dtype == object and all(isinstance(a, numbers.Real) for a in leaf.flat):
            leaf = leaf.astype(float)  # integers beyond int64
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex; only real variables are supported.")
    if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
        raise TypeError(f"{name} must hold real numbers; got {leaf!r}.")
    return leaf


def variables(x0: Any) -> tuple[list[Array], Any]:
    """The leaves of x0, in one floating dtype, and its tree structure."""
    given, treedef = jax.tree.flatten(x0, is_leaf=_is_number_list)
    leaves = [_real(leaf, "x0") for leaf in given]
    if any(jax.export.is_symbolic_dim(n) for leaf in leaves for n in leaf.shape):
        raise TypeError(
            "x0 has a symbolic shape. Export one function for each number of variables."
        )
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError("x0 is empty; it needs at least one variable.")
    canonical = jax.dtypes.canonicalize_dtype
    # Python floats are weak, and follow the arrays beside them.
    typed = [a for a, b in zip(leaves, given, strict=True) if hasattr(b, "dtype")]
    floats = [canonical(a.dtype) for a in typed if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = canonical(jnp.result_type(*floats) if floats else float)
    if jnp.finfo(dtype).bits < 32:
        raise TypeError(f"x0 has dtype {dtype}, which is too coarse; use float32 or float64.")
    return [jnp.asarray(leaf.astype(dtype), dtype) for leaf in leaves], treedef


def finite(x: Any) -> Any:
    """An earlier answer as a start. A failed solve may have left some of it without a value."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 1), x)


def in_order_of(x0: Any, treedef: Any, lower: Any, upper: Any) -> list[Any]:
    """The bounds, with each labelled part in the order of x0's labels, or of the first bound's."""
    starts = treedef.flatten_up_to(x0)
    labels = [enumerate(_labels.indices(a, "x0")[::-1]) for a in starts]
    known = [{axis: index for axis, index in each if index} for each in labels]

    def ordered(name: str, part: Any, leaf: int) -> Any:
        if not (given := _labels.indices(part, name)):
            return part
        axes = range(len(given))[::-1]  # from the last, as arrays broadcast
        return _labels.in_order(np.asarray(_labels.values(part)), axes, given, known[leaf])

    def matched(name: str, bound: Any) -> Any:
        if jax.tree_util.treedef_is_leaf(treedef):
            return (
                ordered(name, bound, 0) if known[0] or _labels.table(bound) is not None else bound
            )
        if all(_labels.table(part) is None for part in jax.tree.leaves(bound)):
            return bound
        return jax.tree.map(
            lambda part, leaves: jax.tree.map(functools.partial(ordered, name, part), leaves),
            bound,
            treedef.unflatten(range(len(starts))),
            is_leaf=lambda a: a is None or _is_number_list(a),
        )

    return [matched("lower", lower), matched("upper", upper)]


def bounds(
    lower: Any, upper: Any, leaves: Sequence[Array], treedef: Any
) -> tuple[list[Array], list[Array]]:
    """One lower and one upper bound per leaf of x0: a scalar, or an array that broadcasts."""
    lows, highs = _bound(lower, "lower", leaves, treedef), _bound(upper, "upper", leaves, treedef)
    paths = [
        jax.tree_util.keystr(p) for p, _ in jax.tree.leaves_with_path(treedef.unflatten(leaves))
    ]
    for path, low, high in zip(paths, lows, highs, strict=True):
        check_values(path, low, high)
    return lows, highs


def _bound(bound: Any, name: str, leaves: Sequence[Array], treedef: Any) -> list[Array]:
    absent = -np.inf if name == "lower" else np.inf
    bound = jax.tree.map(lambda a: absent if a is None else a, bound, is_leaf=lambda a: a is None)
    if jax.tree_util.treedef_is_leaf(treedef) and isinstance(bound, list | tuple):
        traced = any(isinstance(b, Array) for b in jax.tree.leaves(bound))
        bound = jnp.asarray(bound) if traced else np.asarray(bound)
    prefix: Any
    for is_leaf in (None, _is_number_list):  # a list of numbers is one per leaf, or else an array
        parts, prefix = jax.tree.flatten(bound, is_leaf=is_leaf)
        try:
            subtrees = prefix.flatten_up_to(treedef.unflatten(leaves))
        except (ValueError, TypeError):
            problem = (
                f"{name} has the structure {prefix}, which is not a prefix of x0's, {treedef}."
            )
            continue
        spread = [
            _real(p, name)
            for p, sub in zip(parts, subtrees, strict=True)
            for _ in jax.tree.leaves(sub)
        ]
        for part, leaf in zip(spread, leaves, strict=True):
            sizes = zip(reversed(part.shape), reversed(leaf.shape), strict=False)
            if part.ndim > leaf.ndim or any(a not in (1, b) for a, b in sizes):
                problem = f"{name} has shape {part.shape}, which does not fit x0's {leaf.shape}."
                break
        else:
            with np.errstate(over="ignore"):
                return [part.astype(leaves[0].dtype) for part in spread]
    raise ValueError(problem)


def nonnegative(lows: Sequence[Array]) -> bool:
    """Whether the lower bounds are known already, and keep every variable from being negative."""
    return all(is_concrete(low) and bool((np.asarray(low) >= 0).all()) for low in lows)


def uncapped(highs: Sequence[Array]) -> bool:
    """Whether the upper bounds are known already, and all infinite."""
    return all(is_concrete(high) and bool(np.isposinf(np.asarray(high)).all()) for high in highs)


def check_values(path: str, low: Any, high: Any) -> None:
    """Raise for a bad bound that is concrete. A traced one ends as INVALID_BOUNDS."""
    if not (is_concrete(low) and is_concrete(high)):
        return
    low, high = np.broadcast_arrays(np.asarray(low), np.asarray(high))
    bad = ~((low <= high) & (low < np.inf) & (high > -np.inf))
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        entry = path + (str(list(index)) if index else "")
        raise ValueError(
            f"Invalid bounds: lower{entry} = {low[index]} and upper{entry} = {high[index]}. "
            "Neither may be NaN, and some finite number must lie between them."
        )


def call(fn: Callable[..., Any], name: str, x: Any, args: Sequence[Any]) -> Any:
    """`fn(x, *args)`, with JAX's errors put in the user's terms."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function of x; got {type(fn).__name__}.")
    try:
        return fn(x, *args)
    except OverflowError as error:
        raise TypeError(
            f"{name} holds a Python integer that is too large for JAX. Write it as a float."
        ) from error
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if remedy := _remedy(error, x):
            raise TypeError(f"JAX cannot trace {name}. {remedy}") from error
        raise


def _remedy(error: Exception, x: Any) -> str | None:
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    if (
        "pandas" in str(error)
        or any(module.startswith("pandas") for module in modules)
        or re.search(r"'(Series|DataFrame)'", str(error))
    ):
        return "It uses a pandas object: convert that with .to_numpy(), or use jaxfp.black_box."
    if isinstance(error, _UNTRACEABLE):
        return (
            "Write it with jax.numpy, and jnp.where for `if`; or wrap it in jaxfp.black_box, "
            "which calls NumPy code through jax.pure_callback."
        )
    if type(x) is tuple and "tuple" in str(error):
        return "x0 is a tuple, so x is one too. For an array, pass jnp.array(x0)."
    return None


def result(value: Any, name: str, dtype: Any) -> Array:
    """What f or g returned, as real numbers of the variables' dtype."""
    if not isinstance(value, Array | np.ndarray | np.generic | numbers.Number):
        raise ValueError(f"{name} must return numbers, but returned a {type(value).__name__}.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, but returned a complex one.")
    kind = (
        np.dtype(type(value)).kind
        if isinstance(value, bool)
        else getattr(value, "dtype", np.dtype(float)).kind
    )
    if kind == "b":
        raise TypeError(
            f"{name} returns a comparison, which has no slope. "
            "For x.sum() <= 6, g returns x.sum() - 6."
        )
    if kind in "iu" and not is_concrete(value):
        raise TypeError(
            f"{name} returns an integer, which has no slope. Write it with floats that change "
            "smoothly with x, such as x.sum() in place of (x > 0).sum() or x.astype(int).sum()."
        )
    return jnp.asarray(float(value) if isinstance(value, int) else value).astype(dtype)


def objective(f: Callable[..., Any], treedef: Any, args: Sequence[Any]) -> Callable[..., Array]:
    """`f` as a function of the leaves of x, which checks that it returns one real number."""

    def checked(*leaves: Array) -> Array:
        value = call(f, "f", treedef.unflatten(leaves), args)
        if not jax.tree_util.all_leaves([value]) or getattr(value, "shape", ()) != ():
            got = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
            raise ValueError(f"f must return a scalar, but returned {got}. Sum its terms.")
        return result(value, "f", leaves[0].dtype)

    return checked


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance such as jaxfp.Adaptive(), jaxfp.Averaged(), "
            f"jaxfp.Geometric() or jaxfp.OptimalityCriteria(); got {method!r}."
        )


def check_flags(**flags: Any) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, and not traced; got {value!r}.")


def check_limits(tol: Any, max_steps: Any, history: bool) -> None:
    if tol is not None and not isinstance(tol, jax.core.Tracer):
        value = np.asarray(tol)
        if not (value.shape == () and value.dtype.kind in "fiu" and 0 < value < np.inf):
            raise ValueError(f"tol must be a positive number or None; got {tol!r}.")
    if isinstance(max_steps, jax.core.Tracer):
        if history:
            raise TypeError(
                "With history=True, max_steps sets an array's length and cannot be traced."
            )
        return
    value = np.asarray(max_steps)
    if not (value.shape == () and value.dtype.kind in "iu" and value >= 0):
        raise ValueError(f"max_steps must be an integer, 0 or more; got {max_steps!r}.")
