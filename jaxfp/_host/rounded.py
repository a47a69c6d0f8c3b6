"""The differences of a function that may be rounded, with steps long enough to see past that."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._solution import Status
from . import differences, noise

# A success may rest on slopes with this relative error, if no tolerance was asked for.
TOL = 1e-3
# The first and the longest step, as parts of each variable.
_FIRST, _LONGEST = 0.02, 0.1
# The noise is measured again once the function has shrunk by so much: if there was any, and if not.
_SHRUNK, _SHRUNK_IF_CLEAN = 10.0, 1e4


def hides(status: Any, error: Any, tol: Any, most: Any) -> Any:
    """Whether an error in the slopes explains a failure to reach `tol`, or spoils a success."""
    stuck = (status == Status.STALLED) | (status == Status.NONSMOOTH)
    return (stuck & (error > tol)) | ((status == Status.SUCCESS) & (error > most))


class Differences:
    """Of one function, in one solve. `steps` gives the steps at x, if the user chose them."""

    def __init__(self, steps: Callable[[np.ndarray], np.ndarray] | None = None) -> None:
        self._steps, self._noise, self._measured_at, self._size = steps, np.zeros(1), np.inf, 0.0
        self.error = 0.0  # of the last slopes, relative to their size

    @property
    def noise(self) -> float:
        return float(self._noise.max(initial=0))

    def jacobian(
        self, fun: Callable[[np.ndarray], np.ndarray], x: np.ndarray, *box: np.ndarray
    ) -> np.ndarray:
        value = fun(x).ravel()
        if not np.isfinite(value).all():
            return np.full((value.size, x.size), np.nan)
        own, usual = differences.lengths(x, *box)
        length = np.where(own > 0, np.maximum(own, np.minimum(abs(x), usual)), usual)
        if self._size * (_SHRUNK if self.noise else _SHRUNK_IF_CLEAN) < self._measured_at:
            self._noise, self._measured_at = noise.of(fun, x, _inward(x, length, *box)), np.nan
        if self._steps is None and not self.noise:
            result, self.error = differences.jacobian(fun, x, *box), 0.0
        else:
            result = self._by_long_steps(fun, x, length, box)
        self._size = float(np.nan_to_num(abs(value) + abs(result) @ own).max(initial=0))
        self._measured_at = self._size if np.isnan(self._measured_at) else self._measured_at
        return result

    def _by_long_steps(
        self,
        fun: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        length: np.ndarray,
        box: tuple[np.ndarray, ...],
    ) -> np.ndarray:
        steps = _FIRST * length if self._steps is None else self._steps(x)
        slopes, curvatures = differences.with_steps(fun, x, steps, *box)
        change = np.nan_to_num(abs(slopes) * length + abs(curvatures) * length**2)
        with np.errstate(all="ignore"):
            noise = self._noise[:, None]
            usual = np.where(self._noise > 0, self._noise / change.mean(1), 0).max()
            each = np.where((noise > 0) & (change > 0), noise / change, usual).max(0)
        if self._steps is not None:
            self.error = float(usual * np.median(length / steps))
            return slopes
        # Such a step makes the errors from the noise and from the third derivative equal.
        self.error = float(2 * usual ** (2 / 3))
        best = length * np.minimum(each ** (1 / 3), _LONGEST)
        return differences.with_steps(fun, x, np.where(best < steps / 2, best, steps), *box)[0]


def _inward(x: np.ndarray, length: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Of unequal parts, so that they do not cancel in a sum."""
    part = 0.5 + np.arange(x.size) * (5**0.5 - 1) / 2 % 0.5
    above, below = upper - x, x - lower
    return np.where(above >= below, np.minimum(length, above), -np.minimum(length, below)) * part
