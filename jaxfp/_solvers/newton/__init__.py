"""Newton's method for coupled variables and few rows, on exact products with the Hessian.

It is `sqp`, run by the `general` loop, with the Hessian H of f + mu . g damped as by Levenberg and
Marquardt (Nocedal and Wright, Numerical Optimization, 2006, sections 7.1 and 10.3):

    B = (H + damping D) / stretch          D = |slope| / length + (the size of H's row)

1. Evaluate f and g, and linearise their gradients, so that each product reuses that work
   (`curvature`). Estimate the size of each row of H from random products (`row_sizes`).
2. Compare the last step's actual fall in f + mu . g with the predicted one (`source`). A poor ratio
   raises the damping, and a good one lowers it. A ratio well above 1 shows a steep function, down
   which Newton's method gains only a factor e per step, and so doubles the stretch.
3. Solve the model inexactly: loosely at first, and more closely as the slopes come into balance.
4. Where H has negative curvature, the model has no minimum. Conjugate gradients then stop at a
   narrow trust region (Steihaug, 1983), so that many variables can leave their saddles in one step.
"""

from typing import Any, ClassVar

from ..._nlp import Problem
from ..general import iteration
from ..outcome import Options, Outcome
from ..pieces import Pieces
from ..sqp import SQP
from . import source
from .curvature import Exact


class _Newton(SQP):
    _source: ClassVar[Any] = source


def solve(problem: Problem, pieces: Pieces, options: Options) -> Outcome:
    return iteration.solve(_Newton(), Exact, problem, pieces, options)
