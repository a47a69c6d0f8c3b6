"""A tqdm bar, driven from inside the compiled loop. A batch shows one, for its slowest lane."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from tqdm.auto import tqdm

from .._arrays.control import largest_lane

_bars: dict[int, Any] = {}
_names = itertools.count()


def open_bar(max_steps: Array) -> Array:
    """Start a bar, and return its name."""
    return io_callback(_open, jax.ShapeDtypeStruct((), jnp.int32), largest_lane(max_steps))


def report(bar: Array, step: Array, residual: Array) -> None:
    jax.debug.callback(_report, bar, largest_lane(step), largest_lane(residual))


def close_bar(bar: Array, steps: Array) -> None:
    jax.debug.callback(_close, bar, largest_lane(steps))


def _open(max_steps: Array) -> np.int32:
    name = next(_names)
    _bars[name] = tqdm(total=int(max_steps), desc="jaxfp", unit="step")
    return np.int32(name)


def _report(name: Array, step: Array, residual: Array) -> None:
    # Callbacks are unordered, so a late one may find its bar closed.
    if (bar := _bars.get(int(name))) is not None:
        bar.set_postfix_str(f"residual {float(residual):.1e}", refresh=False)
        bar.update(max(min(int(step), bar.total) - bar.n, 0))


def _close(name: Array, steps: Array) -> None:
    if (bar := _bars.pop(int(name), None)) is not None:
        bar.total = bar.n = int(steps)
        bar.close()
