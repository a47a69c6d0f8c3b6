"""The dataclass behind every ready model: a pytree whose data are converted and checked."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax

from .. import _labels
from .._labels import Index
from . import _data, _frames, _shapes
from ._model import Model

T = TypeVar("T", bound="Record")
# No array has more axes than this.
_MOST_AXES = 64


class Record:
    """Fields that are converted when they are given, and have their shapes checked when used.

    The check must wait, since the fields may hold a whole batch on their way into `vmap`.
    """

    _indices: Mapping[str, Index] = {}  # the labels on each axis, for `replace`
    _library: str | None = None  # of the tables that came in, unless it is pandas
    _floats: Mapping[str, Any] = {}  # the leaves for fields that still read as whole numbers
    _lengths: ClassVar[Any] = None  # of each axis; only a checked copy has them

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> _shapes.Fields:
        return {}

    def __post_init__(self) -> None:
        data = self._given()
        if all(a is None or (isinstance(a, int) and abs(a) < _MOST_AXES) for a in data.values()):
            return  # these may be the `in_axes` of a vmap
        parts = (a._indices for a in data.values() if isinstance(a, Record))
        known = functools.reduce(lambda known, more: {**more, **known}, parts, dict(self._indices))
        arrays, indices = _data.converted(data, self._fields, known)
        whole = {name: a for name in arrays if (a := _data.whole(data[name])) is not None}
        floats = {name: arrays[name] for name in whole}
        vars(self).update(arrays | whole)
        if library := _frames.library_of(data):
            vars(self)["_library"] = library
        vars(self).update(_floats=floats, **({"_indices": indices} if indices else {}))

    def replace(self, **data: Any) -> Self:
        """A copy with some of the data changed. Their labels are matched to the present ones."""
        if unknown := [name for name in data if name not in self._given()]:
            raise TypeError(f"{type(self).__name__} has no field {unknown[0]!r}.")
        new = copy.copy(self)
        vars(new).update(data, _lengths=None)
        new.__post_init__()
        return new

    def _per_variable(self, value: Any, name: str) -> Any:
        """A labelled input, such as a start or a bound, in the order of the model's variables."""
        values, indices = _labels.split(value, name)
        if not indices:
            return value
        data = self._given()
        lead, field = next(iter(self._fields(data).items()))
        if not any(axis in self._indices for axis in field.axes):
            return value
        array = _data.floats(_data.array(values, name))
        return _data.aligned(array, indices, field, dict(self._indices), data[lead])

    def _field(self, name: str) -> Any:
        return getattr(self._checked(), name)

    def _axes(self, field: str | None = None) -> _frames.Axes:
        fields, known = self._fields(self._checked()._given()), self._indices
        axes = fields[field or next(iter(fields))].axes if fields else ()
        return {axis: known[axis].labels if axis in known else None for axis in axes}

    def _given(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _checked(self) -> Self:
        if self._lengths is not None:
            return self
        new, data = copy.copy(self), self._given()
        lengths: dict[str, tuple[int, str]] = {}
        for name, part in data.items():
            if isinstance(part, Record):
                data[name] = part._checked()
                lengths |= data[name]._lengths
        data |= _data.converted(data, self._fields, {})[0]
        fields = self._fields(data)
        for name, field in fields.items():
            _data.check_numbers(data[name], name, field)
        arrays, lengths = _shapes.fitted(data, fields, lengths)
        vars(new).update(data | arrays, _lengths=lengths, _floats={})
        return new


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree, and whose public methods see checked data."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    for name, member in vars(cls).copy().items():
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(_checking(member.fget)))
        elif inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, _checking(member))

    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [f.name for f in fields if f.metadata.get("static")]
    dynamic = [f.name for f in fields if f.name not in static]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = {name: self._floats.get(name, getattr(self, name)) for name in dynamic}
        children = [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in leaves.items()]
        return children, tuple(getattr(self, name) for name in static)

    # JAX puts all kinds of object in a tree, so this must not go through the constructor.
    def unflatten(settings: Any, children: Any) -> T:
        new = object.__new__(cls)
        vars(new).update(zip(dynamic + static, (*children, *settings), strict=True))
        return new

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def _checking(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def checked(self: Record, *args: Any, **kwargs: Any) -> Any:
        if isinstance(self, Model):  # whose methods take x
            args = tuple(self._per_variable(a, "x") for a in args)
        return method(self._checked(), *args, **kwargs)

    return checked
