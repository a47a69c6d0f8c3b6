"""Matching the labels of Series, DataFrames and dicts. pandas itself is never imported."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_SHOWN = 8


class Index(NamedTuple):
    """The labels along an axis."""

    labels: Sequence[Hashable]
    field: str  # the one that has them
    are_columns: bool = False


def listed(column: Any) -> list[Any]:
    """The entries as Python objects, which hash and print as users wrote them."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
        return list(column)
    return column.tolist() if hasattr(column, "tolist") else list(column)


def split(value: Any, field: str) -> tuple[Any, list[Index]]:
    """The values alone, and the labels along each of their axes, if they have any."""
    if isinstance(value, Mapping):
        return list(value.values()), [Index(list(value), field)]
    if not is_pandas(value):
        return value, []
    axes = [Index(listed(labels), field, i == 1) for i, labels in enumerate(value.axes)]
    values = value.to_numpy()
    if values.dtype == object:
        values = np.where(value.isna().to_numpy(), np.nan, values)
    if values.shape[1:] == (1,):
        return values[:, 0], axes[:1]
    return values, axes


def is_pandas(value: Any) -> bool:
    return hasattr(value, "axes") and hasattr(value, "isna")


def overlap(first: Index | None, second: Index) -> bool:
    return first is not None and not set(first.labels).isdisjoint(second.labels)


def order(wanted: Index, given: Index) -> np.ndarray | None:
    """Where each wanted label is among the given ones. None means that they are in order."""
    if wanted.labels == given.labels:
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
