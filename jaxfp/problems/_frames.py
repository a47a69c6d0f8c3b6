"""A solution as a table, under the labels that came in."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from .. import _labels
from .._labelled import Labelled
from .._solution import Solution, flat_rows, row_name

# The name and the labels of each axis. None stands for positions.
Axes = Mapping[str, Sequence[Hashable] | None]


def library_of(data: Any) -> str | None:
    """ "polars" if any of the data is its table, or holds one."""
    values = data.values() if isinstance(data, Mapping) else data
    tables = (table for a in values if (table := _labels.table(a)) is not None)
    return "polars" if any(table.implementation.is_polars() for table in tables) else None


def variables(sol: Solution, axes: Axes, lower: Any, upper: Any, library: str) -> Any:
    shape = np.shape(sol.x)
    bounds = {
        "lower": -np.inf if lower is None else lower,
        "upper": np.inf if upper is None else upper,
    }
    columns = {"x": sol.x, **bounds, "at_lower": sol.at_lower, "at_upper": sol.at_upper}
    flat = {name: np.broadcast_to(a, shape).ravel() for name, a in columns.items()}
    return _frame(_keys(axes, shape), flat, library)


def constraints(
    sol: Solution, axes: Axes, value: Any, limit: Any, equality: Any, library: str
) -> Any:
    value, mu = flat_rows(value)[0], flat_rows(sol.multiplier)[0]
    limit = flat_rows(
        jax.tree.map(lambda a, g: np.broadcast_to(a, np.shape(g)), limit, sol.constraint)
    )[0]
    equal = np.array(jax.tree.leaves(equality)).all()
    columns = {"limit": limit, "value": value, "binds": (mu != 0) | equal, "multiplier": mu}
    if isinstance(sol.multiplier, Labelled):
        margins, labels = zip(*sol.multiplier, strict=True)
        keys = {"margin": list(margins), "label": list(labels)}
    elif axes:
        keys = _keys(axes, np.shape(sol.multiplier))
    else:
        keys = {"constraint": [row_name(sol.multiplier, i) for i in range(len(mu))]}
    return _frame(keys, columns, library)


def _keys(axes: Axes, shape: tuple[int, ...]) -> dict[str, list[Any]]:
    """A column for each axis; or none, if there is one axis without labels."""
    if len(axes) != len(shape):
        axes = {f"axis {i}": None for i in range(len(shape))}
    if len(shape) < 2 and not any(axes.values()):
        return {}
    rows = itertools.product(*(a or range(n) for a, n in zip(axes.values(), shape, strict=True)))
    return dict(zip(axes, map(list, zip(*rows, strict=True)), strict=True))


def _frame(keys: dict[str, list[Any]], columns: dict[str, Any], library: Any) -> Any:
    if library == "polars":  # whose columns each have one type
        mixed = (k for k, a in keys.items() if len(set(map(type, a))) > 1 or type(a[0]) is tuple)
        keys = keys | {name: list(map(str, keys[name])) for name in mixed}
        return nw.from_dict(keys | columns, backend="polars").to_native()
    import pandas as pd  # which is no dependency

    if len(keys) == 1:
        ((name, labels),) = keys.items()
        return pd.DataFrame(
            columns, pd.Index(labels, name=None if type(labels[0]) is tuple else name)
        )
    return pd.DataFrame(keys | columns).set_index(list(keys)) if keys else pd.DataFrame(columns)
