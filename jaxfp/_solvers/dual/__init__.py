"""The dual solver, for separable problems with exact derivatives.

It is a dual method of convex separable approximations (Fleury, 1979), whose model of each term is
the resizing formula. For given multipliers, each variable minimises its own term of f + mu . g.

1. Take four derivatives of each term (`derivatives`). They give the move d(mu) of each variable in
   closed form (`_resizing.formula`), which is clipped to its bounds and its radius (`limits`).
2. Maximise the model's concave dual function, whose gradient is the modelled g at d(mu). One row
   takes a safeguarded Newton's method in log mu, and several a damped one, whether they are dense
   (`rows`) or `sparse`. If no mu meets the rows, the step only lessens their violation.
3. Accept x + d if the Lagrangian fell, or a violation halved (`trial`). Otherwise the variables
   whose own terms rose go back by bisection (`resize`).
4. Ask for the certificate, keep the best point, and end on a success, a proof of failure, or no
   progress (`stopping`).

For powers, logarithms, exponentials, entropies and quadratics the model is exact, so that one step
solves the problem. `iteration` is the loop, and `sample` guesses the first multiplier of a large
problem.
"""

from .iteration import solve

__all__ = ["solve"]
