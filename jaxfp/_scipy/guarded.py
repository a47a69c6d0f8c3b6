"""A function as SciPy's users write it: perhaps with `math`, which raises where NumPy gives NaN."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._host.function import Function, numbers

_DOMAIN = re.compile("math domain error|expected a (positive|nonnegative|number|finite)")
# So many different values, all of which float32 holds, show that the function computes in it.
_EVIDENCE = 4


class Guarded(Function):
    """Any `jac` but a function means differences, as "2-point" does."""

    def __init__(self, fun: Any, jac: Any, args: Any, name: str, steps: Any) -> None:
        self.differenced, self._typed, self._exact = not callable(jac), False, True
        self._values: set[bytes] = set()
        value = _outside_is_nan(lambda x: self._noted(fun(x, *args)), name)
        gradient = _outside_is_nan(lambda x: jac(x, *args), f"{name}'s jac")
        super().__init__(value, None if self.differenced else gradient, name, steps)

    @property
    def single(self) -> bool:
        """Whether it computes in float32."""
        return self._typed or (self._exact and len(self._values) >= _EVIDENCE)

    def _noted(self, result: Any) -> Any:
        self._typed |= getattr(result, "dtype", None) == np.float32
        if self._exact and not np.iscomplexobj(result):
            value = np.nan_to_num(numbers(result, self.name), posinf=0, neginf=0)
            with np.errstate(over="ignore"):
                self._exact = bool((value.astype(np.float32) == value).all())
            self._values.add(value.tobytes())
        return result


def _outside_is_nan(fn: Callable[[np.ndarray], Any], name: str) -> Callable[[np.ndarray], Any]:
    """Except at the start, where an error is more likely a mistake."""
    shapes: list[tuple[int, ...]] = []

    def guarded(x: np.ndarray) -> Any:
        try:
            result = fn(x)
        except (ArithmeticError, ValueError) as error:
            if not (shapes and (isinstance(error, ArithmeticError) or _DOMAIN.match(str(error)))):
                raise
            return np.full(shapes[0], np.nan)
        if shapes and np.iscomplexobj(result):  # Python's power of a negative number
            return np.full(shapes[0], np.nan)
        result = numbers(result, name)
        shapes[:] = [result.shape]
        return result

    return guarded
