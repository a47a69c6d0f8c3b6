"""A scaling study of the user's own f and g, on whichever device JAX finds."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from ._minimize import minimize

Rows = list[dict[str, Any]]
# The exponent is fitted to so many of the largest sizes, since overheads hide it in the smallest.
_FITTED = 3


def study(
    pose: Callable[[Array, int], dict[str, Any]],
    sizes: Sequence[int],
    batches: Sequence[int] = (),
    *,
    path: str | os.PathLike[str] | None = "study.png",
) -> dict[str, Rows]:
    """Measure time and memory against n, and against the batch size at the first n.

    Args:
        pose: From a random key and n to the arguments of `minimize`, as a dict. It is traced, so
            whatever it draws from the key is part of the time.
        sizes: The numbers of variables.
        batches: The numbers of problems in a batch.
        path: Where to draw the tables, which needs matplotlib. None draws nothing.

    Returns:
        The tables "Variables" and "Problems in a batch", as lists of dicts. Each row has the size,
        the seconds of compilation and of the first call, the milliseconds of a later one, the
        megabytes that XLA plans, the part that was solved and the most iterations. Its "exponent"
        is that of the growth in time, over its own size and the two before.
    """
    if not len(sizes):
        raise ValueError("sizes is empty; give at least one number of variables.")
    if path is not None:
        from . import plot

    key = jax.random.key(0)
    cases = [("Variables", n, n, key) for n in sizes]
    cases += [("Problems in a batch", b, sizes[0], jax.random.split(key, b)) for b in batches]
    tables: dict[str, Rows] = {}
    for title, size, n, keys in tqdm(cases, "jaxfp.study", leave=False):

        def solve(key: Array, n: int = n) -> Any:
            return minimize(**pose(key, n))

        measured, sol = compiled_run(jax.vmap(solve) if keys.ndim else solve, keys)
        work = {"solved": float(sol.success.mean()), "iterations": int(sol.nit.max())}
        rows = tables.setdefault(title, [])
        rows.append({"solver": "jaxfp", "size": size} | measured | work)
        rows[-1]["exponent"] = _exponent(rows[-_FITTED:])
    if path is not None:
        plot.scaling(tables).savefig(path, dpi=80)
    return tables


def _exponent(rows: Rows) -> float:
    sizes, times = (np.log([row[name] for row in rows]) for name in ("size", "ms"))
    return float(np.polyfit(sizes, times, 1)[0]) if np.ptp(sizes) else float("nan")


def once(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def warm(compiled: Callable[..., Any], *args: Any, repeats: int = 9, seconds: float = 1.5) -> float:
    """The least of several calls' times, or of fewer if they are slow."""
    times = [once(compiled, *args)[0]]
    while len(times) < repeats and sum(times) < seconds:
        times.append(once(compiled, *args)[0])
    return min(times)


def compile_for(function: Callable[..., Any], *args: Any) -> tuple[Any, float, float]:
    """The compiled function, the seconds that took, and the megabytes that XLA plans."""
    seconds, compiled = once(lambda: jax.jit(function).lower(*args).compile())
    plan = compiled.memory_analysis()
    size = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    return compiled, seconds, size / 1e6


def compiled_run(function: Callable[..., Any], *args: Any) -> tuple[dict[str, float], Any]:
    """The first call, the warm time and the memory; and the result."""
    compiled, compiling, megabytes = compile_for(function, *args)
    first, result = once(compiled, *args)
    seconds = warm(compiled, *args, repeats=50, seconds=1)
    times = {"compile, s": compiling, "first call, s": compiling + first, "ms": 1e3 * seconds}
    return times | {"MB": megabytes}, result
