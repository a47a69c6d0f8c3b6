"""A NumPy function that counts its calls, and is not called twice at one point."""

import collections
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .rounded import Differences

# Bytes of results to remember, and what each costs beside its numbers. The oldest go first.
_MEMORY, _ENTRY = 2**28, 300


def numbers(value: Any, name: str) -> np.ndarray:
    """A copy in float64, since the user's function may reuse its array."""
    value = value.toarray() if hasattr(value, "toarray") else value
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.array(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must return a number or an array, but returned a {type(value).__name__}. "
            "If the function returns its gradient too, pass jac=True."
        ) from error
    raise TypeError(f"{name} must return real numbers, but returned {value!r}.")


class Function:
    """`fun(x, *arrays)` of a flat x. As in SciPy, `jac` is a function, True or None."""

    def __init__(self, fun: Callable[..., Any], jac: Any, name: str, steps: Any = None) -> None:
        self._fun, self._jac, self.name, self.differences = fun, jac, name, Differences(steps)
        self._known: collections.OrderedDict[Any, np.ndarray] = collections.OrderedDict()
        self._bytes = 0
        self.calls = self.jacobians = 0

    def value(self, x: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        key = _digest(x, *arrays)
        return self._known[key] if key in self._known else self._call(key, x, arrays)[0]

    def jacobian(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, *arrays: np.ndarray
    ) -> np.ndarray:
        """One row for each entry of the value."""
        key = _digest(x, *arrays)
        value = self.value(x, *arrays)
        if (key, "jac") in self._known:
            return self._known[key, "jac"]
        if self._jac is True:
            return self._call(key, x, arrays)[1]
        if self._jac is None:
            found = self.differences.jacobian(lambda y: self.value(y, *arrays), x, lower, upper)
        elif np.isfinite(value).all():
            found = self._jac(x.copy(), *arrays)
        else:  # the point will be rejected anyway
            found = np.full((value.size, x.size), np.nan)
        return self._keep_jacobian(key, found, value, x)

    def _call(self, key: bytes, x: np.ndarray, arrays: Any) -> tuple[np.ndarray, Any]:
        self.calls += 1
        result = self._fun(x.copy(), *arrays)
        if self._jac is not True:
            return self._keep(key, numbers(result, self.name)), None
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"{self.name} must return its value and its gradient, as jac=True.")
        value = self._keep(key, numbers(result[0], self.name))
        return value, self._keep_jacobian(key, result[1], value, x)

    def _keep_jacobian(self, key: bytes, found: Any, value: Any, x: np.ndarray) -> np.ndarray:
        self.jacobians += 1
        found, wanted = numbers(found, f"{self.name}'s jac"), (value.size, x.size)
        transposed = found.shape == wanted[::-1] != wanted and min(wanted) > 1
        if found.size != value.size * x.size or transposed:
            raise ValueError(
                f"{self.name}'s jac has shape {found.shape}, but needs one row of {x.size} "
                f"slopes for each of {value.size} results."
            )
        return self._keep((key, "jac"), found.reshape(wanted))

    def _keep(self, key: Any, result: np.ndarray) -> np.ndarray:
        self._known[key] = result
        self._bytes += result.nbytes + _ENTRY
        while self._bytes > _MEMORY and len(self._known) > 2:
            self._bytes -= self._known.popitem(last=False)[1].nbytes + _ENTRY
        return result


def _digest(*arrays: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for a in arrays:
        digest.update((a + 0).tobytes())  # so that -0.0 is 0.0
    return digest.digest()
