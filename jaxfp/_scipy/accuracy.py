"""The tolerance that SciPy's functions allow, which shows only as they are evaluated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays.precision import Precision
from .._host import differences, rounded
from .._solution import Status
from .guarded import Guarded

# The error in the slopes that a success may rest on, where the user chose the steps.
_WITH_CHOSEN_STEPS = 1e-2
# With a looser tolerance than this, a solve would not even come near.
_LOOSEST = 0.03


class Accuracy(NamedTuple):
    functions: list[Guarded]
    given: float | None
    chosen: bool  # the steps of the differences

    @property
    def _asked(self) -> float:
        if self.given is not None:
            return self.given
        single = any(f.single for f in self.functions)
        least = differences.TOL if any(f.differenced for f in self.functions) else 0
        return max(Precision.of(np.float32 if single else float).tol, least)

    @property
    def _worst(self) -> Guarded:
        return max(self.functions, key=lambda f: f.differences.error)

    @property
    def tol(self) -> float:
        return max(self._asked, min(self._worst.differences.error, _LOOSEST))

    def judged(self, status: int) -> tuple[int, str]:
        """The status, and a sentence on any rounding that mattered."""
        name, found = self._worst.name, self._worst.differences
        most = self.given or (_WITH_CHOSEN_STEPS if self.chosen else rounded.TOL)
        if rounded.hides(status, found.error, self._asked, most):
            status = int(Status.IMPRECISE)
        words = (
            f"{name} is rounded by about {found.noise:.0e}, which leaves a relative error of "
            f"{found.error:.0e} in its differences. "
        )
        return status, words if found.error > self._asked else ""


def steps(eps: Any, relative: Any, n: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """The steps of differences at x, from SLSQP's two options."""
    if eps is None and relative is None:
        return None
    given = np.asarray(relative if eps is None else eps, float)
    if given.shape not in ((), (n,)) or not ((given > 0) & (given < np.inf)).all():
        name = "finite_diff_rel_step" if eps is None else "eps"
        raise ValueError(
            f"{name} must be a positive number, or one for each variable; got {given}."
        )
    if eps is None:
        return lambda x: given * np.where(abs(x) > np.finfo(float).eps, abs(x), 1)
    return lambda x: np.maximum(given, 4 * np.spacing(abs(x)))
