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
_CLEAR, _CLEAR_BEND, _LARGE_BEND = 1e8, 1e4, 1e10
# A second difference above this part of the first spoils the slope.
_BENT = 1e-3
# A step changes by a factor between these two, or not at all; and at most this many times.
_LEAST_CHANGE, _MOST_CHANGE, _ROUNDS = 4.0, 1e3, 5
# The range of a step, as a part of its variable.
_SHORTEST, _LONGEST = 1e-11, 0.1


class _Estimate(NamedTuple):
    step: float
    slope: np.ndarray  # of each result, like the next
    bend: np.ndarray  # the second difference
    changed: np.ndarray  # at both points


def jacobian(
    fun: Callable[[np.ndarray], np.ndarray], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """One row for each result of `fun`. A variable that its bounds fix has the slope 0."""
    value = fun(x).ravel()
    result = np.zeros((value.size, x.size))
    if not np.isfinite(value).all():
        return result + np.nan

    def estimate(j: int, step: float) -> _Estimate:
        return _estimate(fun, x, value, j, _stencil(x[j], step, lower[j], upper[j]))

    own, usual = lengths(x, lower, upper)
    # f is likely a sum of n terms, whose rounding is n times that of one.
    part = (_EPS * x.size) ** (1 / 3)
    shortest = _SHORTEST * np.where(own > 0, abs(x), usual)
    steps = np.maximum(part * np.where(own > 0, own, usual), shortest)
    movable = _movable(x, lower, upper)
    first = [estimate(int(j), steps[j]) for j in movable]
    for j, found in zip(movable, first, strict=True):
        result[:, j] = found.slope

    # The terms of f may cancel, as in a constraint that is met, so their size counts too.
    # At a minimum, only the curvature hints at that size.
    noise = _EPS * (abs(value) + np.nan_to_num(abs(result), posinf=0) @ own)
    for j, found in zip(movable, first, strict=True):
        length = max(abs(x[j]), usual[j], 1.0 if own[j] < _EPS**0.5 else 0.0)
        for _ in range(_ROUNDS):
            step = found.step * _factor(found, value, noise)
            level = (found.slope == 0) & (found.bend == 0)
            if level.all():
                step = max(step, part * length)
            step = np.clip(step, shortest[j], _LONGEST * length)
            step = _stencil(x[j], step, lower[j], upper[j])[0]
            if 1 / _LEAST_CHANGE < step / found.step < _LEAST_CHANGE:
                break
            # The shorter of the two steps is believed only if its rounding cannot explain the gap.
            new = estimate(int(j), step)
            short = min(new, found, key=lambda a: a.step)
            hidden = _EPS * abs(short.bend) * (own[j] / short.step) ** 2 * (short is new)
            agree = abs(new.slope - found.slope) <= 8 * (noise + hidden) / short.step
            good = ~agree & np.isfinite(new.slope) if short is new else agree
            # A function that rounds its value is level over a short step, on both sides.
            good |= level & new.changed & np.isfinite(new.slope)
            result[:, j] = np.where(good, new.slope, result[:, j])
            if not (good.any() or level.all() or np.isnan(result[:, j]).any()):
                break
            found = new._replace(slope=result[:, j].copy(), bend=np.where(good, new.bend, 0))
    return result


def with_steps(
    fun: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    steps: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian and each variable's curvature, by steps that are given."""
    value = fun(x).ravel()
    slopes, curvatures = np.zeros((2, value.size, x.size))
    for j in _movable(x, lower, upper):
        found = _estimate(fun, x, value, j, _stencil(x[j], steps[j], lower[j], upper[j]))
        slopes[:, j], curvatures[:, j] = found.slope, found.bend / found.step**2
    return slopes, curvatures


def lengths(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's own, which may be zero; and one that is usual among them."""
    gap = np.minimum(x - lower, upper - x)
    at_bound = gap <= 4 * _EPS * abs(x) + _EPS**2
    own = np.where(at_bound, np.where(abs(x) > _EPS**2, abs(x), 0), np.minimum(abs(x), gap))
    return own, np.minimum(np.median(own[own > 0]) if own.any() else 1.0, upper - lower)


def _movable(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.flatnonzero(upper - lower > 8 * _EPS * abs(x))


def _estimate(
    fun: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    value: np.ndarray,
    j: int,
    stencil: tuple[float, list[float]],
) -> _Estimate:
    (step, points), changes = stencil, []
    for point in points:
        moved = x.copy()
        moved[j] = point
        changes.append(fun(moved).ravel())
    a, b = (point - x[j] for point in points)
    with np.errstate(all="ignore"):  # the parabola through the three points
        over_a, over_b = (changes[0] - value) / a, (changes[1] - value) / b
        half = (over_b - over_a) / (b - a)
        return _Estimate(step, over_a - half * a, 2 * half * step**2, over_a * over_b != 0)


def _stencil(x: float, step: float, lower: float, upper: float) -> tuple[float, list[float]]:
    """A step that fits, and two points: on both sides of x, or else on the side with more room."""
    below, above = x - lower, upper - x
    if step <= min(below, above) / 2:
        return step, [x - step, x + step]
    step = min(step, max(below, above) / 3)
    side = 1 if above >= below else -1
    return step, [x + side * step, x + side * 2 * step]


def _factor(found: _Estimate, value: np.ndarray, noise: np.ndarray) -> float:
    """What to multiply a step by."""
    change, bend = abs(found.slope * found.step), abs(found.bend)
    large = np.maximum(_LARGE_BEND * _EPS * abs(value), _CLEAR_BEND * noise)
    if not np.isfinite(change).all() or (bend > np.maximum(_BENT * change, large)).any():
        return 1 / _MOST_CHANGE
    # A result that did not change, where others did, is taken not to depend on the variable.
    felt = (change > 0) | (bend > 0)
    with np.errstate(all="ignore"):
        wanted = np.fmin(_CLEAR * noise / change, np.sqrt(_CLEAR_BEND * noise / bend))[felt]
    return float(np.clip(wanted.max() if felt.any() else np.inf, 1, _MOST_CHANGE))
