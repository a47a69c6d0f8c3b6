"""Matching the labels of dicts, and of the tables of any library that narwhals reads."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

_MOST_SHOWN = 8


class Index(NamedTuple):
    """The labels along an axis."""

    labels: Sequence[Hashable]
    field: str  # the one that has them
    are_columns: bool = False


def table(value: Any) -> Any:
    """A DataFrame or a Series in narwhals' form, or else None."""
    found = nw.from_native(value, eager_only=True, allow_series=True, pass_through=True)
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def listed(column: Any) -> list[Any]:
    """The entries as Python objects, which hash and print as users wrote them."""
    if (series := table(column)) is not None:
        return list(series.to_list())
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
        return list(column)
    return column.tolist() if hasattr(column, "tolist") else list(column)


def indices(value: Any, field: str) -> list[Index | None]:
    """The labels along each axis. The rows of a polars table have none; an array has no axis."""
    if isinstance(value, Mapping):
        return [Index(list(value), field)]
    if (found := table(value)) is None:
        return []
    rows = nw.maybe_get_index(found)
    columns = [Index(found.columns, field, True)] if isinstance(found, nw.DataFrame) else []
    return [None if rows is None else Index(listed(rows), field), *columns]


def values(value: Any) -> Any:
    """Without the labels, and with NaN for what is missing."""
    if isinstance(value, Mapping):
        return list(value.values())
    if (found := table(value)) is None:
        return value
    array = found.to_numpy()
    return (
        np.where(np.vectorize(is_missing, [bool])(array), np.nan, array)
        if array.dtype == object
        else array
    )


def split(value: Any, field: str) -> tuple[Any, list[Index | None]]:
    """The values and their labels, if any. A table of one column is that column."""
    array, axes = values(value), indices(value, field)
    if len(axes) == 2 and array.shape[1] == 1:
        array, axes = array[:, 0], axes[:1]
    return array, axes if any(axes) else []


def is_missing(value: Any) -> bool:
    differs = value != value  # of pandas' NA, this is NA
    return value is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def in_order(
    array: Any, axes: Sequence[Any], given: Sequence[Index | None], known: dict[Any, Index]
) -> Any:
    """With each labelled axis in the order that is `known` for it, or else becomes so."""
    for i, (axis, index) in enumerate(zip(axes, given, strict=True)):
        if (
            index is not None
            and (places := order(known.setdefault(axis, index), index)) is not None
        ):
            array = array.take(places, axis=i)
    return array


def overlap(first: Index | None, second: Index | None) -> bool:
    return bool(first and second and not set(first.labels).isdisjoint(second.labels))


def order(wanted: Index, given: Index) -> np.ndarray | None:
    """Where each wanted label is among the given ones. None means that they are in order."""
    if list(wanted.labels) == list(given.labels):
        return None
    # Two tables often name their columns apart, as means M1, M2 and deviations S1, S2 do.
    if wanted.are_columns and given.are_columns and not overlap(wanted, given):
        return None
    faults = []
    for one, other in ((wanted, given), (given, wanted)):
        if absent := without(one.labels, other.labels):
            faults.append(f"{other.field} lacks {shown(absent)}, which {one.field} has")
        if repeated := [label for label, count in Counter(one.labels).items() if count > 1]:
            faults.append(f"{one.field} repeats {shown(repeated)}")
    if faults:
        raise ValueError(
            f"The labels of {wanted.field} and {given.field} do not match: {'; '.join(faults)}. "
            "To match by position, pass one of them through .to_numpy()."
        )
    place = {label: i for i, label in enumerate(given.labels)}
    return np.array([place[label] for label in wanted.labels])


def without(labels: Iterable[Hashable], others: Iterable[Hashable]) -> list[Hashable]:
    excluded = set(others)
    return [label for label in dict.fromkeys(labels) if label not in excluded]


def shown(labels: Sequence[Any]) -> str:
    more = len(labels) - _MOST_SHOWN
    return ", ".join(map(repr, labels[:_MOST_SHOWN])) + (f" and {more:,} more" if more > 0 else "")
