"""A tqdm bar, driven from inside the compiled loop. A batch shows one, for its slowest lane."""

from typing import Any

import jax
from jax import Array
from tqdm.auto import tqdm

from .._arrays.control import largest_lane


class Bar:
    """Its callbacks return nothing, which is what `checkpoint` and a mapped `cond` allow."""

    def __init__(self) -> None:
        self._shown: Any = None

    def report(self, nfev: Array, step: Array, max_steps: Array, residual: Array) -> None:
        jax.debug.callback(self._report, *map(largest_lane, (nfev, step, max_steps, residual)))

    def close(self, steps: Array) -> None:
        jax.debug.callback(self._close, largest_lane(steps))

    def _report(self, nfev: Array, step: Array, max_steps: Array, residual: Array) -> None:
        if int(nfev) == 0 and self._shown is None:
            self._shown = tqdm(total=int(max_steps), desc="jaxfp", unit="step")
        # Callbacks are unordered, so a late one may find its bar closed.
        if (bar := self._shown) is not None:
            bar.set_postfix_str(f"residual {float(residual):.1e}", refresh=False)
            bar.update(max(min(int(step), bar.total) - bar.n, 0))

    def _close(self, steps: Array) -> None:
        bar, self._shown = self._shown, None
        if bar is not None:
            bar.total = bar.n = int(steps)
            bar.close()
