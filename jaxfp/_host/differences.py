"""Finite differences of second order that stay inside the bounds, each with a step of its own.

A step starts as a fixed part of its variable, or of the gap to the nearer bound. It grows while
the rounding of f drowns the difference, and shrinks while f bends too much over it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The KKT residual that differences can vouch for.
TOL = 1e-6
_EPS = float(np.finfo(float).eps)
# In rounding errors of f: a first or a second difference that is clear enough to meet TOL,
# and a second difference so large that the step can be cut.
_CLEAR, _CLEAR_BEND, _LARGE_BEND = 1e8, 1e4, 1e9
# A second difference above this part of the first spoils the slope.
_BENT = 1e-3
# A step changes by a factor between these two, or not at all; and at most this many times.
_LEAST_CHANGE, _MOST_CHANGE, _ROUNDS = 4.0, 1e3, 4
# The range of a step, as a part of its variable.
_SHORTEST, _LONGEST = 1e-11, 0.1


class _Estimate(NamedTuple):
    step: float
    slope: np.ndarray  # of each result, like the next
    bend: np.ndarray  # the second difference


def jacobian(
    fun: Callable[[np.ndarray], np.ndarray], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """One row for each result of `fun`. A variable that its bounds fix has the slope 0."""
    value = fun(x).ravel()
    result = np.zeros((value.size, x.size))
    if not np.isfinite(value).all():
        return result + np.nan

    def estimate(j: int, step: float) -> _Estimate:
        step, points = _stencil(x[j], step, lower[j], upper[j])
        changes = []
        for point in points:
            moved = x.copy()
            moved[j] = point
            changes.append(fun(moved).ravel())
        a, b = (point - x[j] for point in points)
        with np.errstate(all="ignore"):  # the parabola through the three points
            over_a, over_b = (changes[0] - value) / a, (changes[1] - value) / b
            half = (over_b - over_a) / (b - a)
            return _Estimate(step, over_a - half * a, 2 * half * step**2)

    gap = np.minimum(x - lower, upper - x)
    at_bound = gap <= 4 * _EPS * abs(x) + _EPS**2
    own = np.where(at_bound, np.where(abs(x) > _EPS**2, abs(x), 0), np.minimum(abs(x), gap))
    usual = np.minimum(np.median(own[own > 0]) if own.any() else 1.0, upper - lower)
    # f is likely a sum of n terms, whose rounding is n times that of one.
    part = (_EPS * x.size) ** (1 / 3)
    shortest = _SHORTEST * np.where(own > 0, abs(x), usual)
    steps = np.maximum(part * np.where(own > 0, own, usual), shortest)
    movable = np.flatnonzero(upper - lower > 8 * _EPS * abs(x))
    first = [estimate(int(j), steps[j]) for j in movable]
    for j, found in zip(movable, first, strict=True):
        result[:, j] = found.slope

    # The terms of f may cancel, as in a constraint that is met, so their size counts too.
    noise = _EPS * (abs(value) + np.nan_to_num(abs(result), posinf=0) @ own)
    for j, found in zip(movable, first, strict=True):
        longest = _LONGEST * max(abs(x[j]), usual[j], 1.0 if own[j] < _EPS**0.5 else 0.0)
        for _ in range(_ROUNDS):
            step = np.clip(found.step * _factor(found, noise), shortest[j], longest)
            step = _stencil(x[j], step, lower[j], upper[j])[0]
            if 1 / _LEAST_CHANGE < step / found.step < _LEAST_CHANGE:
                break
            new = estimate(int(j), step)
            # A longer step is believed only where it is within the rounding of the shorter.
            good = (step < found.step) | (abs(new.slope - found.slope) <= 8 * noise / found.step)
            result[:, j] = np.where(good, new.slope, result[:, j])
            if not good.all():
                break
            found = new
    return result


def _stencil(x: float, step: float, lower: float, upper: float) -> tuple[float, list[float]]:
    """A step that fits, and two points: on both sides of x, or else on the side with more room."""
    below, above = x - lower, upper - x
    if step <= min(below, above) / 2:
        return step, [x - step, x + step]
    step = min(step, max(below, above) / 3)
    side = 1 if above >= below else -1
    return step, [x + side * step, x + side * 2 * step]


def _factor(found: _Estimate, noise: np.ndarray) -> float:
    """What to multiply a step by."""
    if not np.isfinite(found.slope).all():
        return 1 / _MOST_CHANGE
    # A result that did not change at all is taken not to depend on the variable.
    felt = (found.slope != 0) | (found.bend != 0)
    if not felt.any():
        return _MOST_CHANGE
    with np.errstate(all="ignore"):
        change, bend = abs(found.slope * found.step / noise)[felt], abs(found.bend / noise)[felt]
        if (bent := (bend > _LARGE_BEND) & (bend > _BENT * change)).any():
            return max(float(np.sqrt(100 * _CLEAR_BEND / bend[bent].max())), _MOST_CHANGE**-2)
        wanted = np.fmin(_CLEAR / change, np.sqrt(_CLEAR_BEND / bend))
    return float(np.clip(np.nan_to_num(wanted, nan=1).max(), 1, _MOST_CHANGE))
