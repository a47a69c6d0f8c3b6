"""The fraction-to-the-boundary rule: a step stops short of a pole.

A pole is a bound on which a slope was not finite, or the place where a variable's model has one.
"""

from .._arrays.vec import Vec

# The part of its distance from a pole that a variable keeps.
KEPT = 1e-3


def short_of(move: Vec, kept: float = KEPT) -> Vec:
    """How much may be taken of a move that would end on a pole."""
    return move * (1 - kept)
