"""Draw the tables of the scaling study, of the layers and of a device."""

import matplotlib.pyplot as plt
import numpy as np

from jaxfp import plot

_OURS = {"jaxfp": "tab:red", "by hand": "black"}


def scaling(tables, path, columns=("ms", "MB")):
    plot.scaling(tables, columns).savefig(path, dpi=80)


def layers(rows, path):
    rows = [row for row in rows if "ms" in row]
    names = list(dict.fromkeys(row["layer"] for row in rows))
    figure, axes = plt.subplots(
        1, len(names), figsize=(4 * len(names), 2.3), squeeze=False, layout="constrained"
    )
    for ax, name in zip(axes[0], names, strict=True):
        solvers, times = zip(
            *((r["solver"], r["ms"]) for r in rows if r["layer"] == name), strict=True
        )
        bars = ax.barh(solvers, times, color=[_OURS.get(s, "tab:gray") for s in solvers], log=True)
        ax.bar_label(bars, [f"{t:,.0f}" if t >= 10 else f"{t:.1f}" for t in times], padding=2)
        ax.set(title=name, xlabel="value and gradient, ms", xlim=(0.5, 8 * np.max(times)))
        ax.invert_yaxis()
    figure.savefig(path, dpi=80)
    plt.close(figure)


def device(rows, path):
    """The two studies of size as curves, and the other tasks as bars."""
    columns = {
        "jaxfp": "ms",
        "by hand": "by hand, ms",
        "jaxfp in float32": "float32, ms",
        "CPU": "CPU, ms",
        "one pass": "one pass, ms",
    }
    times = [
        {"solver": solver, "task": row["task"], "size": row["size"], "ms": row[column]}
        for solver, column in columns.items()
        for row in rows
        if isinstance(row.get(column), float)
    ]
    figure, (*curves, bars) = plt.subplots(1, 3, figsize=(14, 5), layout="constrained")
    studies = {"one budget": "variables of one budget", "batch": "problems in a batch"}
    for ax, (task, label) in zip(curves, studies.items(), strict=True):
        plot._curves(ax, [t for t in times if t["task"] == task], "ms")
        ax.set(xlabel=label, ylabel="time after compiling, ms")
    curves[0].legend(fontsize=8)
    drawn = "jaxfp", "by hand", "CPU"
    others = [t for t in times if t["task"] not in studies and t["solver"] in drawn]
    others.sort(key=lambda t: (t["task"], t["size"]))
    names = [f"{t['task']}, {t['size']:,}: {t['solver']}" for t in others]
    bars.barh(
        names, [t["ms"] for t in others], color=[_OURS.get(t["solver"], "tab:gray") for t in others]
    )
    bars.set(xlabel="time after compiling, ms", xscale="log" if others else "linear")
    bars.invert_yaxis()
    figure.savefig(path, dpi=80)
    plt.close(figure)
