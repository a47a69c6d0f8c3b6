"""Pictures of a solution. They need matplotlib, which the `plot` extra installs."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import _inputs
from ._solution import Solution, flat_rows, row_name

try:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('jaxfp.plot needs matplotlib: pip install ".[plot]" in the clone.') from error

__all__ = ["allocation", "constraints", "convergence", "scaling"]

# Beyond this many variables, bars would be thinner than a pixel.
_MOST_BARS = 200
# Beyond this many constraints, their names would overlap.
_MOST_NAMES = 40
_BINS = 30


def convergence(sol: Solution) -> Figure:
    """Draw f and the KKT residual at each iteration of a solve with `history=True`.

    With several constraints, a third panel shows the multipliers. A gap means an idle row.
    """
    _require_single(sol)
    if sol.history is None:
        raise ValueError("There is no history to draw; solve with history=True.")
    count = int(sol.nit) + 1
    prices = abs(flat_rows(sol.history.multiplier, len(sol.history.fun))[:count])
    figure, (top, *middle, bottom) = plt.subplots(
        3 if prices.shape[1] > 1 else 2, sharex=True, layout="constrained"
    )
    for axes in middle:
        for row in _largest(prices[-1]):
            price = prices[:, row]
            if (price > 0).any() and (price[-1] > 0 or not sol.success):
                name = row_name(sol.multiplier, row)
                axes.semilogy(np.where(price > 0, price, np.nan), ".-", label=name)
        axes.set(ylabel="|multiplier|")
        if 0 < len(axes.lines) <= _MOST_NAMES // 4:
            axes.legend(fontsize="small")
    fun = np.asarray(sol.history.fun[:count])
    top.plot(fun, ".-")
    wide = np.nanmin(fun) > 0 and np.nanmax(fun) > 100 * np.nanmin(fun)
    top.set(ylabel="f", yscale="log" if wide else "linear", title=sol.message.split(":")[0])
    bottom.semilogy(np.maximum(sol.history.residual[:count], np.finfo(fun.dtype).eps), ".-")
    bottom.set(xlabel="iteration", ylabel="KKT residual")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def constraints(sol: Solution) -> Figure:
    """Draw each constraint's multiplier and value: which rows bind, and at what price.

    Of more than 40, it names the 20 with the largest multipliers, and draws histograms of all.
    """
    _require_single(sol)
    mu, g = flat_rows(sol.multiplier)[0], flat_rows(sol.constraint)[0]
    if not len(mu):
        raise ValueError("There are no constraints to draw.")
    many, title = len(mu) > _MOST_NAMES, sol.message.split(":")[0]
    rows = _largest(abs(mu))
    index = np.arange(len(rows))
    size = 6.4, 1.5 + 0.2 * len(rows) + 2 * many
    figure = plt.figure(layout="constrained", figsize=size)
    grid = figure.add_gridspec(1 + many, 2, height_ratios=[2, 1][: 1 + many])
    left = figure.add_subplot(grid[0, 0])
    right = figure.add_subplot(grid[0, 1], sharey=left)
    left.barh(index, mu[rows])
    left.set(xlabel="multiplier", title=title)
    left.set_yticks(index, [row_name(sol.multiplier, row) for row in rows])
    left.invert_yaxis()
    right.barh(index, g[rows], color=["C0" if price else "gray" for price in mu[rows]])
    right.set(xlabel="value (below zero: slack)")
    right.tick_params(labelleft=False)
    if many:
        right.set(title=f"the {len(rows)} dearest of {len(mu):,}")
        below = (
            (mu[mu != 0], "C0", "multipliers of the {:,} that bind"),
            (g[mu == 0], "gray", "values of the other {:,}"),
        )
        right.update_datalim(
            [(a, 0) for a in np.nan_to_num([g.min(), g.max()], posinf=0, neginf=0)]
        )
        right.plot(g[rows], index, ".")  # a row that binds has no bar
        right.autoscale_view()  # so that rounding is not magnified into a pattern
        for column, (values, color, label) in enumerate(below):
            axes = figure.add_subplot(grid[1, column])
            axes.hist(np.round(values[np.isfinite(values)], 12), _BINS, color=color)
            axes.set(xlabel=label.format(len(values)), ylabel="constraints")
    return figure


def allocation(
    sol: Solution,
    f: Callable[..., Any],
    g: Callable[..., Any] | None,
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = np.inf,
) -> Figure:
    """Draw x with its bounds, and each variable's marginal return beside the multiplier.

    The arguments after `sol` are those given to `minimize`. At an optimum the free
    variables all return exactly the multiplier. With several constraints or none, it draws
    the marginal gain beside the marginal cost, which is the slope of multiplier . g.
    """
    _require_single(sol)
    leaves, treedef = _inputs.variables(sol.x)
    args = args if type(args) is tuple else (args,)

    def flat(tree: Any) -> np.ndarray:
        parts = zip(jax.tree.leaves(tree), leaves, strict=True)
        return np.concatenate([np.broadcast_to(a, leaf.shape).ravel() for a, leaf in parts])

    x, (low, high) = flat(leaves), map(flat, _inputs.bounds(lower, upper, leaves, treedef))
    returns, mu = -flat(jax.grad(f)(sol.x, *args)), flat_rows(sol.multiplier)[0]

    def slope(weights: np.ndarray) -> np.ndarray:
        def total(x: Any) -> Any:
            parts = [] if g is None else jax.tree.leaves(g(x, *args))
            return jnp.hstack([jnp.zeros(0), *map(jnp.ravel, parts)]) @ weights

        return flat(jax.grad(total)(sol.x))

    if len(mu) == 1:
        with np.errstate(divide="ignore", invalid="ignore"):
            returns = returns / slope(np.ones(1))
    index, at_lower, at_upper = np.arange(x.size), flat(sol.at_lower), flat(sol.at_upper)

    figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
    if x.size <= _MOST_BARS:
        top.bar(index, x, label="x")
    else:
        top.plot(x, ".", label="x")
    scale = top.get_ylim()
    top.plot(low, "_", color="C1", label="lower bound")
    if np.isfinite(high).any():
        top.plot(high, "_", color="C3", label="upper bound")
    top.set(ylabel="allocation", ylim=scale)
    kinds = {
        "free": (~at_lower & ~at_upper, "C0"),
        "at lower": (at_lower, "C1"),
        "at upper": (at_upper & ~at_lower, "C3"),
    }
    for label, (mask, color) in kinds.items():
        if mask.any():
            bottom.plot(index[mask], returns[mask], ".", color=color, label=label)
    if len(mu) == 1:
        bottom.axhline(mu[0], color="gray", linewidth=1, label="multiplier")
    else:
        bottom.plot(slope(mu), "_", color="gray", label="marginal cost")
    bottom.update_datalim([(0, 0)])  # so that rounding is not magnified into a pattern
    bottom.autoscale_view()
    bottom.set(xlabel="variable", ylabel="marginal return" if len(mu) == 1 else "marginal gain")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    top.legend()
    bottom.legend()
    return figure


def _largest(sizes: np.ndarray) -> np.ndarray:
    """All the rows, in order; or of too many to name, the largest."""
    if len(sizes) <= _MOST_NAMES:
        return np.arange(len(sizes))
    return np.argsort(-sizes, kind="stable")[: _MOST_NAMES // 2]


def _require_single(sol: Solution) -> None:
    if np.ndim(sol.status):
        raise ValueError("This is a batch; pick a lane with jax.tree.map(lambda a: a[i], sol).")


def scaling(tables: Mapping[str, Any], columns: Sequence[str] = ("ms", "MB")) -> Figure:
    """Draw the tables of `jaxfp.study`, with a panel for each table and each column."""
    labels = {"ms": "time after compiling, ms", "MB": "memory, MB"}
    figure = Figure((max(4 * len(tables), 6), 3.3 * len(columns)), layout="constrained")
    grid = figure.subplots(len(columns), len(tables), squeeze=False)
    for panels, column in zip(grid, columns, strict=True):
        for axes, (title, rows) in zip(panels, tables.items(), strict=True):
            _curves(axes, rows, column)
            axes.set(xlabel=title.lower())
        panels[0].set(ylabel=labels.get(column, column))
    for axes in grid[0]:
        axes.legend(
            fontsize=8,
            ncols=4,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            frameon=False,
            columnspacing=0.6,
            handlelength=1,
        )
    return figure


def _curves(axes: Any, rows: Any, column: str) -> None:
    others = itertools.cycle(("C0", "C2", "C4", "C5", "C9", "C8", "C1"))
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver and column in row]
        color = {"jaxfp": "C3", "by hand": "black"}.get(solver) or next(others)
        power = own[-1].get("exponent", np.nan) if own and column == "ms" else np.nan
        axes.loglog(
            *([row[name] for row in own] for name in ("size", column)),
            "o-",
            label=solver if np.isnan(power) else f"{solver}, exponent {power:.2f}",
            color=color,
            linewidth=3 if solver == "jaxfp" else 1.2,
            markersize=3,
        )
    axes.grid(alpha=0.25)
