"""How coarsely a function is rounded, which decides what its differences are worth.

As in More and Wild (2011), differences of high order along a line show the noise. Where they are
large, the line is shortened around the roughest place. A curve or a kink then fades, and noise or
the step of a rounding stays.
"""

import functools
from collections.abc import Callable

import numpy as np

_POINTS, _ORDER = 9, 6
# Uneven, since a rounded line looks straight wherever each spacing holds as many steps as the next.
_PLACES = np.arange(_POINTS) + 0.3 * np.sin(np.arange(_POINTS) ** 2 * 2.4)
# The first spacing, as a part of each variable; and a wider one, for a function that looks level.
_SPACINGS = 2e-3, 3e-2
# Noise below this part of a function's size does no harm.
_HARMLESS = 1e-11
# It is noise if this part of it is left after so many rounds, each with a quarter of the spacing.
_LEFT, _ROUNDS, _MOST_ROUNDS = 0.15, 3, 10


def of(fun: Callable[[np.ndarray], np.ndarray], x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The error in each result. `fun` must be defined for a third of the way along `direction`."""

    def along(places: np.ndarray) -> np.ndarray:
        return np.array([fun(x + t * direction).ravel() for t in places])

    for spacing in _SPACINGS:
        places = spacing * (1 + _PLACES)  # not x itself, which may be on a pole
        values = along(places)
        if np.ptp(values, axis=0).any():
            break
    none = np.zeros(values.shape[1])
    if not np.isfinite(values).all():
        return none
    harmless = _HARMLESS * (abs(values).max(0) + np.ptp(values, axis=0) / places[-1])
    first = _roughness(values)
    worst = int(np.argmax(first / np.where(harmless > 0, harmless, 1)))
    sizes = []
    for _ in range(_MOST_ROUNDS):
        if not (np.isfinite(values).all() and _roughness(values)[worst] > harmless[worst]):
            break
        bends = _differences(2) @ values[:, worst]
        bends = abs(bends - np.median(bends))
        sizes.append(bends.max())
        if len(sizes) > _ROUNDS and sizes[-1] > _LEFT * sizes[-1 - _ROUNDS]:
            errors = np.where(first > harmless, first, 0)
            errors[worst] = sizes[-1] / 2
            return errors
        middle = int(np.argmax(bends)) + 1
        places = np.interp(_PLACES, _PLACES[[0, -1]], places[[middle - 1, middle + 1]])
        values = along(places)
    return none


def _roughness(values: np.ndarray) -> np.ndarray:
    return np.asarray(abs(_differences(_ORDER) @ (values - values[0])).max(0) / 20)


@functools.cache
def _differences(order: int) -> np.ndarray:
    """The weights of divided differences, scaled to equal plain ones where the spacing is even."""
    weights = np.eye(_POINTS)
    for k in range(1, order + 1):
        weights = np.diff(weights, axis=0) * k / (_PLACES[k:] - _PLACES[:-k])[:, None]
    return weights
