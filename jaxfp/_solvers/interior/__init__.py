"""A primal-dual interior-point method, for any smooth f and g.

Each bound and each inequality has a gap w > 0 and a multiplier z > 0. With the slacks s, an
iteration takes one Newton step on

    grad f + J' y - z_lower + z_upper = 0        g + s = penalty y        w z = mu

1. Add proximal terms to the KKT matrix, and factor it (`system`). As in PIQP (Schwan, Jiang, Kuhn
   and Jones, 2023), they keep it regular with linear variables and redundant rows. If its inertia
   is wrong, damp it and factor again, as IPOPT does (Waechter and Biegler, 2006).
2. Solve for mu = 0, choose mu from that, and solve again with its second-order term (Mehrotra,
   1992; `direction`). Keep a fraction of each gap, and search along the line (`barrier`).
3. The penalty falls with mu, as in Armand and Omheni (2017). It gives the rows an interior, and
   so keeps y bounded. If they conflict, x tends to the least violation and y to a Farkas proof.
4. Once the error is small, guess what binds from Tapia's indicators, and take Newton steps on that
   face (`face`). Only a point on a face is offered to the certificate (`judge`). If it is refused,
   the barrier goes on from where it was (`schedule`).

`algebra` holds the linear algebra, `start` finds the first point, `kinks` makes f and g smooth, and
`derivative` solves the linear system of the solution's derivatives with the same factor.
"""

import functools
from collections.abc import Callable

from ..._arrays.vec import Vec
from ..._nlp import OneRow, Problem, Slopes
from ..._tracing.kinks import Kinks
from ..outcome import Options, Outcome
from . import iteration, kinks, one_row
from .algebra import Algebra
from .derivative import solve_on_face

__all__ = ["solve", "solve_on_face"]


def solve(
    algebra: Algebra,
    problem: Problem,
    slopes: Slopes,
    options: Options,
    locate: Callable[[Vec], Kinks] | None,
) -> Outcome:
    """x is one flat block. `locate` finds the kinks, if there are any."""
    if locate is not None:
        return kinks.solve(algebra, problem, slopes, locate, options)
    smooth = functools.partial(iteration.solve, algebra)
    if isinstance(problem.rows, OneRow):
        return one_row.solved(smooth, problem, slopes, options)
    return smooth(problem, slopes, options)
