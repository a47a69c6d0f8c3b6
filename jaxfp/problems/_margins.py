"""From columns of categories and their known totals to the data of a calibration."""

import collections
import itertools
import unicodedata
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _labels
from .._labelled import Labels
from .._labels import Index, is_missing, shown
from .._tracing.program import is_concrete
from . import _data, _shapes
from ._sparse import SparseMatrix

# Two margins agree if they differ by less than this part, or by less than this many roundings.
_AGREEMENT, _ROUNDINGS = 1e-9, 16
# The labels of a row of sums, and the part by which rounded categories may miss it.
_SUMS, _ROUNDED = frozenset({"total", "totals", "grand total", "all", "sum"}), 0.01


class _Margin(NamedTuple):
    name: Hashable
    labels: list[Hashable]
    totals: Any
    codes: np.ndarray  # each respondent's place among the labels


def calibration_data(
    weights: Any, table: Any, margins: Mapping[Hashable, Any], rescale: bool
) -> tuple[Any, SparseMatrix, Array, dict[str, Index]]:
    """The weights, the indicators, the totals, and the respondents' labels if they have any."""
    if not isinstance(margins, Mapping) or not margins:
        raise ValueError("margins must be a dict from a column's name to its totals by label.")
    table = _columns(table, [weights, *margins] if isinstance(weights, str) else list(margins))
    weights, known = table[weights] if isinstance(weights, str) else weights, dict[str, Index]()
    names = dict.fromkeys(column for name in margins for column in _names(table, name))
    columns = {name: _categories(table[name], name, known) for name in names}
    _check_lengths({f"the column {name!r}": len(column) for name, column in columns.items()})
    found = [
        _margin(name, [columns[c] for c in _names(table, name)], totals)
        for name, totals in margins.items()
    ]
    population, units = found[0].totals.sum(), len(found[0].codes)
    if rescale:
        found = [a._replace(totals=a.totals * (population / a.totals.sum())) for a in found]
    if weights is None:
        weights = np.ones(units) * (population / units)
    given, known = _data.converted({"weights": weights}, _weights_field, known)
    if np.size(given["weights"]) > 1:
        _check_lengths(
            {f"the column {next(iter(columns))!r}": units, "weights": np.size(given["weights"])}
        )

    present = _present(given["weights"], units, known)
    concrete = [margin for margin in found if isinstance(margin.totals, np.ndarray)]
    for margin in concrete:
        _check_respondents(margin, present)
    pairs = itertools.combinations(concrete, 2)
    if faults := [fault for pair in pairs if (fault := _disagreement(*pair, present))]:
        remedy = (
            "If that is only rounding, rescale=True scales each margin to the first one's total."
        )
        raise ValueError(" ".join([*faults, "Make the margins agree.", *[remedy] * (not rescale)]))

    starts = np.cumsum([0, *(len(margin.labels) for margin in found)])
    codes = np.stack([margin.codes for margin in found], axis=1) + starts[:-1]
    labels = Labels(tuple((margin.name, label) for margin in found for label in margin.labels))
    indicators = SparseMatrix(
        jnp.asarray(np.repeat(np.arange(units, dtype=np.int32), len(found))),
        jnp.asarray(codes.ravel().astype(np.int32)),
        jnp.asarray(np.ones(codes.size)),
        (units, int(starts[-1])),
        labels,
    )
    totals = jnp.concatenate([margin.totals for margin in found])
    known["totals"] = Index(list(labels.names), "margins")
    return given["weights"], indicators, totals, known


def _check_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"Each respondent needs one entry in each, but {counts}.")


def _weights_field(_: Any) -> _shapes.Fields:
    return {"weights": _shapes.broadcast("units")}


def _names(columns: Collection[Hashable], name: Any) -> tuple[Hashable, ...]:
    """The columns of a margin: several, if it is crossed."""
    return name if isinstance(name, tuple) and name not in columns else (name,)


def _columns(table: Any, wanted: list[Hashable]) -> dict[Hashable, Any]:
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(
            f"table must be a DataFrame or a dict of columns; got {type(table).__name__}."
        )
    present = list(getattr(table, "column_names", getattr(table, "columns", table)))
    names = [column for name in wanted for column in _names(present, name)]
    for name in names:
        if name not in present:
            raise ValueError(f"The table has no column {name!r}. It has {shown(present)}.")
        if present.count(name) > 1:
            raise ValueError(f"The table has several columns named {name!r}.")
    return {name: table[name] for name in names}


def _categories(column: Any, name: Hashable, known: dict[str, Index]) -> list[Hashable]:
    """In the order of the first column that has labels."""
    values = _labels.listed(column)
    for index in filter(None, _labels.indices(column, "table")):
        order = _labels.order(known.setdefault("units", index), index)
        values = values if order is None else [values[i] for i in order]
    if any(map(is_missing, set(values))):
        rows = _rows([i for i, value in enumerate(values) if is_missing(value)], known)
        raise ValueError(
            f"The column {name!r} has a missing value in {rows}. Impute it, drop the respondent, "
            "or give it a category with a total of its own."
        )
    return values


def _rows(places: Any, known: dict[str, Index]) -> str:
    labels = [known["units"].labels[i] if "units" in known else int(i) for i in places]
    return f"{'the row' if len(labels) == 1 else 'the rows'} {shown(labels)}"


def _present(weights: Any, units: int, known: dict[str, Index]) -> np.ndarray:
    """The respondents that can carry weight."""
    if isinstance(weights, Array) and not is_concrete(weights):
        return np.ones(units, bool)
    weights = np.broadcast_to(np.ravel(weights), units)
    if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        raise ValueError(
            f"weights has a missing, infinite or negative value in {_rows(bad, known)}."
        )
    return weights > 0


def _margin(name: Any, columns: list[list[Hashable]], given: Any) -> _Margin:
    field = f"the margin {name!r}"
    totals, axes = _labels.split(_by_label(name, given), field)
    if not (indices := [index for index in axes if index]) or len(indices) < len(axes):
        raise TypeError(f"The margin {name!r} must be a dict or a Series of totals by label.")
    labels = list(indices[0].labels)
    if len(indices) == 2:  # a cross-tabulation
        labels, totals = list(itertools.product(labels, indices[1].labels)), totals.ravel()
    if len(columns) == 1:  # value_counts of one column gives labels like ("a",)
        labels = [a[0] if isinstance(a, tuple) and len(a) == 1 else a for a in labels]
    elif isinstance(given_names := getattr(getattr(given, "index", None), "names", None), list):
        levels = [*given_names, *(given.columns.names if len(indices) == 2 else ())]
        if set(levels) == set(name):  # they may be crossed in another order
            labels = [tuple(a[levels.index(column)] for column in name) for a in labels]  # type: ignore[index]
    totals = _data.floats(_data.array(_as_numbers(totals, field), field))

    place = {label: i for i, label in enumerate(labels)}
    if len(place) < len(labels):
        repeated = [label for i, label in enumerate(labels) if place[label] != i]
        raise ValueError(f"The margin {name!r} has more than one total for {shown(repeated)}.")
    values = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    spellings = collections.Counter(map(_spelling, labels))
    alike = {_spelling(a): i for a, i in place.items() if spellings[_spelling(a)] == 1}
    place |= {
        a: alike[_spelling(a)] for a in _labels.without(values, place) if _spelling(a) in alike
    }
    if unknown := _labels.without(values, place):
        raise ValueError(
            f"The margin {name!r} has no total for {shown(unknown)}, which the table holds. Its "
            f"labels are {shown(labels)}. Add the total, or merge the category with another."
        )
    totals = np.asarray(totals, float) if is_concrete(totals) else totals
    return _without_sums(_Margin(name, labels, totals, np.array([place[a] for a in values], int)))


def _by_label(name: Any, given: Any) -> Any:
    """A table that has the margin's own columns and one more, as grouping gives it, as a dict."""
    columns, keys = (
        getattr(_labels.table(given), "columns", []),
        name if isinstance(name, tuple) else (name,),
    )
    if len(rest := _labels.without(columns, keys)) != 1 or len(columns) != len(keys) + 1:
        return given
    labels = list(zip(*(_labels.listed(given[key]) for key in keys), strict=True))
    if len(set(labels)) < len(labels):
        raise ValueError(f"The margin {name!r} has more than one total for a label.")
    return dict(zip(labels, _labels.listed(given[rest[0]]), strict=True))


def _as_numbers(totals: Any, field: str) -> Any:
    """Text is read only if it is plain digits, since 1.234 and 1,234 mean two things each."""
    if any(isinstance(a, Array) for a in jax.tree.leaves(totals)):
        return totals
    if not (text := [a for a in np.array(totals, object).flat if isinstance(a, str)]):
        return totals
    if unclear := [a for a in text if not a.strip().isdecimal()]:
        raise ValueError(
            f"In {field}, the totals {shown(unclear)} are text. Convert them to numbers."
        )
    return np.array(totals, object).astype(float)


def _spelling(label: Any) -> Any:
    """Without case, extra spaces or the encoding of accents. A whole number is its digits."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _without_sums(margin: _Margin) -> _Margin:
    """A row such as "Total" is no category, unless some respondent is in it."""
    counts = np.bincount(margin.codes, minlength=len(margin.labels))
    spelt = (_spelling(a if isinstance(a, tuple) else (a,)) for a in margin.labels)
    kept = np.array([not _SUMS.intersection(a) for a in spelt], bool) | (counts > 0)
    labels = list(itertools.compress(margin.labels, kept))
    if (~kept).sum() == 1 and isinstance(margin.totals, np.ndarray):
        stated, total = margin.totals[~kept][0], margin.totals[kept].sum()
        if abs(stated - total) > _ROUNDED * stated:
            raise ValueError(
                f"The margin {margin.name!r} states a total of {stated:,.12g}, but its categories "
                f"add up to {total:,.12g}. Is one missing?"
            )
    return _Margin(margin.name, labels, margin.totals[kept], (np.cumsum(kept) - 1)[margin.codes])


def _check_respondents(margin: _Margin, present: np.ndarray) -> None:
    def labels(mask: np.ndarray) -> str:
        return shown([margin.labels[i] for i in np.flatnonzero(mask)])

    if (bad := ~(np.isfinite(margin.totals) & (margin.totals >= 0))).any():
        raise ValueError(
            f"The margin {margin.name!r} has a missing, infinite or negative total for "
            f"{labels(bad)}."
        )
    counts = np.bincount(margin.codes[present], minlength=len(margin.labels))
    if (empty := (counts == 0) & (margin.totals > 0)).any():
        raise ValueError(
            f"The margin {margin.name!r} has a total for {labels(empty)}, but no respondent with a "
            "weight above zero is in it. Merge the category with another."
        )


def _disagreement(first: _Margin, second: _Margin, present: np.ndarray) -> str | None:
    """Categories of two margins that hold the same respondents must have the same total.

    Those are all of the categories; and also those of each ward, if both are crossed with wards.
    """
    from scipy import sparse

    split, size = len(first.labels), len(first.labels) + len(second.labels)
    ends = first.codes[present], second.codes[present] + split
    links = sparse.coo_matrix((np.ones(len(ends[0])), ends), (size, size))
    count, groups = sparse.csgraph.connected_components(links, directed=False)
    sides = (first, groups[:split]), (second, groups[split:])
    a, b = (np.bincount(group, margin.totals, count) for margin, group in sides)
    allowed = max(_AGREEMENT, _ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps))
    gaps = np.where(abs(a - b) > allowed * np.maximum(a, b), abs(a - b), 0)
    if not gaps.any():
        return None
    worst, several = gaps.argmax(), np.count_nonzero(a + b) > 1
    parts = [
        f"{shown([margin.labels[i] for i in np.flatnonzero(group == worst)])} of " * int(several)
        + f"{margin.name!r}"
        for margin, group in sides
    ]
    where = f" in {np.count_nonzero(gaps):,} of their groups of respondents, at most" * int(several)
    return (
        f"The margins {first.name!r} and {second.name!r} disagree{where} by {gaps[worst]:,.6g}: "
        f"the totals of {parts[0]} add up to {a[worst]:,.12g}, and those of {parts[1]} to "
        f"{b[worst]:,.12g}."
    )
