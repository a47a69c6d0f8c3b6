"""The axes that each field of a model runs along, and the check that the fields agree on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Field(NamedTuple):
    axes: tuple[str, ...]
    broadcasts: bool = False
    optional: bool = False  # it may be None
    floating: bool = True  # indices and flags keep their type


# The first field is the one that gives x its shape.
Fields = Mapping[str, Field]
NUMBER = Field(())


def exactly(*axes: str) -> Field:
    return Field(axes)


def broadcast(*axes: str) -> Field:
    return Field(axes, broadcasts=True)


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))


def per_variable(
    data: Mapping[str, Any], axis: str, *names: str, optional: tuple[str, ...] = ()
) -> dict[str, Field]:
    """Fields with an entry for each variable. The variables may have any shape, as a map has."""
    names += optional
    shapes = [shape for name in names if (shape := shape_of(data[name]))] or [()]
    rank = len(shapes[0])
    if shapes[0][1:] == (1,) and shapes[0][:1] in shapes:  # a column beside a flat array
        rank = 1
    axes = (axis,) if rank == 1 else tuple(f"axis {i}" for i in range(rank))
    return {name: Field(axes, True, name in optional) for name in names}


def fitted(
    data: Mapping[str, Any], fields: Fields, known: Mapping[str, tuple[int, str]]
) -> tuple[dict[str, Any], dict[str, tuple[int, str]]]:
    """The arrays with the ranks of their fields; and each axis's length, and what sets it."""
    given = {name: data[name] for name in fields if data[name] is not None}
    arrays = {name: _squeezed(a, len(fields[name].axes)) for name, a in given.items()}
    lengths = dict(known)

    def learn(name: str) -> None:
        field, shape = fields[name], shape_of(arrays[name])
        for axis, length in zip(field.axes[::-1], shape[::-1], strict=False):
            if length != 1 or not field.broadcasts:
                lengths.setdefault(axis, (length, f"{name} has the shape {shape_of(given[name])}"))

    flat = [name for name, a in arrays.items() if len(shape_of(a)) < len(fields[name].axes)]
    for name in (name for name in arrays if name not in flat):
        learn(name)
    for name in flat:
        axes, shape = fields[name].axes, shape_of(arrays[name])
        if len(axes) == 2 and len(shape) == 1:
            rows, columns = (lengths.get(axis, (1,))[0] for axis in axes)
            arrays[name] = arrays[name].reshape((-1, 1) if (*shape, columns) == (rows, 1) else -1)
        learn(name)

    for name, a in arrays.items():
        field, shape = fields[name], shape_of(a)
        wanted = tuple(lengths.get(axis, (1,))[0] for axis in field.axes)
        padded = (1,) * (len(wanted) - len(shape)) + shape
        fits = len(padded) == len(wanted) and all(
            m == n or (m == 1 and field.broadcasts) for m, n in zip(padded, wanted, strict=True)
        )
        if not fits:
            raise ValueError(_mismatch(name, shape_of(given[name]), field, lengths))
        first = name == next(iter(fields))
        if shape != wanted and (first or not field.broadcasts or (shape and len(wanted) == 2)):
            arrays[name] = jnp.broadcast_to(a, wanted)
    return arrays, lengths


def _squeezed(a: Any, rank: int) -> Any:
    """A row or a column is flat, and an array of one entry is a number."""
    shape = shape_of(a)
    if len(shape) <= rank or rank > 1 or np.count_nonzero(np.not_equal(shape, 1)) > rank:
        return a
    return a.reshape((-1,) * rank)


def _mismatch(
    name: str, shape: tuple[int, ...], field: Field, lengths: Mapping[str, tuple[int, str]]
) -> str:
    if not field.axes:
        return f"{name} must be one number, but has the shape {shape}. For a batch, use jax.vmap."
    known = [lengths[axis] for axis in field.axes if axis in lengths]
    causes = dict.fromkeys(cause for _, cause in known if not cause.startswith(f"{name} "))
    wanted = ", ".join(f"{lengths[a][0]} {a}" if a in lengths else a for a in field.axes)
    verb = "broadcast to" if field.broadcasts else "be"
    since = f", since {' and '.join(causes)}" if causes else ""
    return f"{name} has the shape {shape}, but must {verb} ({wanted}){since}."
