"""Pictures of a solution. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import _inputs
from ._solution import Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('jaxfp.plot needs matplotlib: pip install ".[plot]" in the clone.') from error

__all__ = ["allocation", "convergence"]

# Beyond this many variables, bars would be thinner than a pixel.
_MOST_BARS = 200


def convergence(sol: Solution) -> Figure:
    """Draw f and the KKT residual at each iteration of a solve with `history=True`."""
    _require_single(sol)
    if sol.history is None:
        raise ValueError("There is no history to draw; solve with history=True.")
    count = int(sol.nit) + 1
    figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
    fun = np.asarray(sol.history.fun[:count])
    top.plot(fun, ".-")
    wide = np.nanmin(fun) > 0 and np.nanmax(fun) > 100 * np.nanmin(fun)
    top.set(ylabel="f", yscale="log" if wide else "linear", title=sol.message.split(":")[0])
    bottom.semilogy(np.maximum(sol.history.residual[:count], np.finfo(fun.dtype).eps), ".-")
    bottom.set(xlabel="iteration", ylabel="KKT residual")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def allocation(
    sol: Solution,
    f: Callable[..., Any],
    g: Callable[..., Any],
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = np.inf,
) -> Figure:
    """Draw x with its bounds, and each variable's marginal return beside the multiplier.

    The arguments after `sol` are those given to `minimize`. At an optimum the free
    variables all return exactly the multiplier.
    """
    _require_single(sol)
    leaves, treedef = _inputs.variables(sol.x)
    args = args if type(args) is tuple else (args,)

    def flat(tree: Any) -> np.ndarray:
        parts = zip(jax.tree.leaves(tree), leaves, strict=True)
        return np.concatenate([np.broadcast_to(a, leaf.shape).ravel() for a, leaf in parts])

    x, (low, high) = flat(leaves), map(flat, _inputs.bounds(lower, upper, leaves, treedef))
    with np.errstate(divide="ignore", invalid="ignore"):
        returns = -flat(jax.grad(f)(sol.x, *args)) / flat(jax.grad(g)(sol.x, *args))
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
    bottom.axhline(float(sol.multiplier), color="gray", linewidth=1, label="multiplier")
    bottom.update_datalim([(0, 0)])  # so that rounding is not magnified into a pattern
    bottom.autoscale_view()
    bottom.set(xlabel="variable", ylabel="marginal return")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    top.legend()
    bottom.legend()
    return figure


def _require_single(sol: Solution) -> None:
    if np.ndim(sol.status):
        raise ValueError("This is a batch; pick a lane with jax.tree.map(lambda a: a[i], sol).")
