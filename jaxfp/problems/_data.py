"""The one place where the data that users hand to a model become arrays of floats."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _labels
from .._labels import Index
from ._shapes import Field, Fields, shape_of
from ._sparse import SparseMatrix


def converted(
    data: Mapping[str, Any],
    describe: Callable[[Mapping[str, Any]], Fields],
    known: dict[str, Index],
) -> tuple[dict[str, Any], dict[str, Index]]:
    """The fields as arrays, in the order of the first labels on each axis; and those labels."""
    parts = {name: _labels.split(value, name) for name, value in data.items()}
    arrays = {name: array(values, name) for name, (values, _) in parts.items()}
    fields, known = describe(arrays), dict(known)
    for name, field in fields.items():
        a = floats(arrays[name]) if field.floating else arrays[name]
        if parts[name][1]:
            a = aligned(a, parts[name][1], field, known, arrays[next(iter(fields))])
        # NumPy arrays stay on the host, and all else that holds several numbers goes to JAX.
        moves = isinstance(a, np.ndarray) and not isinstance(data[name], np.ndarray)
        arrays[name] = jnp.asarray(a) if moves else a
    return {name: arrays[name] for name in fields}, known


def whole(a: Any) -> Any:
    """Integers without labels, as a number or an array. None for anything else."""
    if isinstance(a, list | tuple) and all(type(n) is int for n in jax.tree.leaves(a)):
        a = np.asarray(a)
        return jnp.asarray(a) if np.abs(a).max(initial=0) < 2**31 else None
    plain = isinstance(a, Array | np.generic) or type(a) is np.ndarray
    return a if isinstance(a, int) or (plain and jnp.issubdtype(a.dtype, jnp.integer)) else None


def floats(a: Any) -> Any:
    """Integers would overflow in products, and so would 16-bit floats."""
    if isinstance(a, Array | np.ndarray | np.generic):
        return a if a.dtype in (np.float32, np.float64) else a.astype(float)
    return float(a) if isinstance(a, numbers.Number) else a  # type: ignore[arg-type]


def array(value: Any, name: str) -> Any:
    """What is not numbers is left alone, since a model may be a tree of shardings or the like."""
    if hasattr(value, "tocoo"):
        return SparseMatrix.of(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple) and any(map(_is_jax, jax.tree.leaves(value))):
        return jnp.asarray(value)
    if not (isinstance(value, list | tuple | range | Array) or hasattr(value, "__array__")):
        return value
    try:
        a = value if isinstance(value, Array | np.generic) else np.asarray(value)
        a = a.astype(float) if a.dtype == object else a
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a full array of numbers: {error}") from None
    if not any(jnp.issubdtype(a.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers; got an array of {a.dtype}.")
    return a


def check_numbers(value: Any, name: str, field: Field) -> None:
    numeric = isinstance(value, float | SparseMatrix | Array | np.ndarray | np.generic)
    if not (numeric or (value is None and field.optional)):
        raise TypeError(f"{name} must hold real numbers; got {value!r}.")


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, Array)


def aligned(a: Any, indices: list[Any], field: Field, known: dict[str, Index], lead: Any) -> Any:
    axes = field.axes
    if len(axes) == 1 and len(indices) == 2 and len(a) == 1:  # a table of one row
        a, indices = a[0], [indices[1]._replace(are_columns=False)]
    if len(axes) == 2 and len(indices) == 1:  # a Series may run along either axis
        down, across = (_labels.overlap(known.get(axis), indices[0]) for axis in axes)
        if not across and (down or (axes[0] not in known and shape_of(lead) == a.shape)):
            a, axes = a[:, None], axes[:1]
    if len(indices) > len(axes):
        return a  # the check of shapes will refuse it, unless it is a batch
    return _labels.in_order(a, axes[-len(indices) :], indices, known)
