"""The solver for gradients alone: `sqp`, with curvature that is fitted to the gradients seen.

Write r = -(df/dx) / (dg/dx) for each variable's marginal return (`returns`). Several rows are
fitted as one, which is their sum weighted by the multipliers.

1. At first the variables are taken to be separable. Each r is fitted to its own last three points
   by a power law, which gives the curvature and the shape of the resizing formula (`separable`).
   That is exact for powers, logarithms, exponentials and quadratics.
2. They prove coupled if a return changes though its variable did not move, or rises with it, or if
   the fit keeps missing.
3. From then on B is a diagonal (`coupled`) with a block BFGS update (`bfgs`; Schnabel, 1983), which
   satisfies the secant equations of up to 32 recent steps at once (`pairs`). For the first steps it
   works in log x and log r, where resource problems are nearly linear.

`source` switches between the two, and a warm start goes on with the B of its `Solution`. The
certificate's curvature comes from `general.probe`.
"""

from typing import Any, ClassVar

from jax import Array

from ..sqp import SQP
from . import source


class Secant(SQP):
    _source: ClassVar[Any] = source

    def secants(self, state: Any) -> tuple[Array, ...] | None:
        return source.saved(state.source)
