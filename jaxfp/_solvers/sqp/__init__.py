"""Sequential quadratic programming with move limits, which `newton` and `secant` share.

At an accepted point x, with B from one of those two sources of curvature:

1. Minimise grad f . d + d . B d / 2, subject to g + J d <= 0, the bounds, and a move limit for
   each variable (`limits`). Where B is diagonal, the resizing formula solves that. Otherwise a
   primal-dual active-set method does (Hintermueller, Ito and Kunisch, 2002), by conjugate
   gradients (`coupling`) or on a formed Hessian (`working_set`).
2. If no d meets the rows, minimise a penalty on their violation instead (`rows`).
3. Accept x + d if the merit function f + mu . g + |mu g| / 2 is below its largest value at the
   last three points (`merit`; Grippo, Lampariello and Lucidi, 1986).
4. Widen the move limits after an acceptance. After a rejection, narrow those of the variables that
   raised the merit function (`review`), as after a jump in the slopes (`kinks`).

`step` puts these together, and `source` states what a source of curvature must provide.
"""

from .step import SQP

__all__ = ["SQP"]
