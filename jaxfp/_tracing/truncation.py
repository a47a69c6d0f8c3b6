"""What 32-bit JAX silently makes of the 64-bit NumPy data that f and g use.

It wraps an integer that is too large. And it reuses its copy of an array for as long as any jitted
function holds that, even if the array has changed. A trace shows neither, so its numbers are
compared with the arrays that the functions can reach.
"""

import collections
import functools
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from . import program
from .functions import Functions, Numbers

# The most objects to look at, nearest first.
_MOST = 500
_LIBRARIES = frozenset({"jax", "numpy", "scipy", "builtins"})


def corrected(functions: Functions, numbers: Numbers, roots: Sequence[Any]) -> Numbers:
    """The numbers, with fresh copies for stale ones. Raises if an integer was wrapped."""
    for array in _arrays(roots):
        with np.errstate(over="ignore"):
            fresh = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        alike = [a for part in numbers for a in part if _is_copy(a, fresh)]
        used = any(np.array_equal(a, fresh, equal_nan=True) for a in alike)
        if alike and not used:
            cached = program.trace(functools.partial(jnp.copy, array))[1]
            stale = {id(a) for a in alike if any(a is b for b in cached)}
            numbers, used = (
                jax.tree.map(functools.partial(_renewed, stale, fresh), numbers),
                bool(stale),
            )
        wrapped = array.dtype.kind in "iu" and (fresh != array).any()
        if wrapped and (used or _is_literal(functions, fresh)):
            raise TypeError(
                f"f or g uses the NumPy integer {array[fresh != array].flat[0]:,}, which is too "
                "large for JAX's 32-bit mode. Convert it to a float, as with .astype(float)."
            )
    return numbers


def _renewed(stale: set[int], fresh: np.ndarray, number: Any) -> Any:
    return fresh if id(number) in stale else number


def _is_copy(number: Any, fresh: np.ndarray) -> bool:
    form = fresh.shape, fresh.dtype
    return isinstance(number, np.ndarray) and (number.shape, number.dtype) == form


def _is_literal(functions: Functions, fresh: np.ndarray) -> bool:
    atoms = (
        a for jaxpr in functions.programs for eqn in program.equations(jaxpr) for a in eqn.invars
    )
    values = (np.asarray(a.val) for a in atoms if isinstance(a, core.Literal))
    return not fresh.shape and any(
        a.shape == () and a == fresh.astype(a.dtype) for a in values if a.dtype != bool
    )


def _arrays(roots: Sequence[Any]) -> Iterator[np.ndarray]:
    queue = collections.deque(roots)
    seen: dict[int, Any] = {}
    while queue and len(seen) < _MOST:
        if id(item := queue.popleft()) in seen:
            continue
        seen[id(item)] = item
        if not isinstance(item, np.ndarray | np.generic):
            queue.extend(_parts(item)[:_MOST])
        elif item.dtype.kind in "iuf" and item.dtype.itemsize == 8:
            yield np.asarray(item)


def _parts(item: Any) -> Sequence[Any]:
    if isinstance(item, list | tuple):
        return [a for a in item[:_MOST] if type(a) not in (int, float, str)]
    if isinstance(item, Mapping):
        return _parts(list(item.values()))
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if inspect.ismethod(item):
        return [item.__self__]
    if inspect.isfunction(item):
        if (item.__module__ or "").partition(".")[0] in _LIBRARIES:
            return []
        cells = [cell for cell in item.__closure__ or () if cell != type(cell)()]
        named = map(item.__globals__.get, item.__code__.co_names)
        return [*(cell.cell_contents for cell in cells), *named, *(item.__defaults__ or ())]
    if inspect.ismodule(item) or inspect.isclass(item) or isinstance(item, jax.Array):
        return []
    return _parts(list(getattr(item, "__dict__", {}).values()))
