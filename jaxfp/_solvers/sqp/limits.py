"""Move limits: a trust region with its own radius for each variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem, poles

# The shift in log(x + shift), as a part of the span. It lets a variable reach and leave
# zero. A positive lower bound usually guards a pole at zero, which pure logarithms suit.
_SHIFT, _SHIFT_ABOVE_ZERO = 0.6, 1e-3
# The span follows a variable down slowly; but by up to _FALL if it is _FAR beyond its scale.
_DECAY, _FALL, _FAR = 0.95, 30.0, 1e3
# A rejection is blamed on the variables that did all but this part of the harm. They may then
# repeat this part of their move, on a log scale.
_BLAMELESS, _RETRY = 0.1, 0.4
_LOWER, _UPPER = 1, 2


def shifted(problem: Problem, x: Vec, span: Vec) -> Vec:
    """x + shift, which stays positive on a bound."""
    return problem.sizes.amount(x) + v.where(
        problem.sizes.lower > 0, _SHIFT_ABOVE_ZERO * span, _SHIFT * span
    )


class Limits(NamedTuple):
    radius: Vec
    singular: Vec  # bits for the bounds on which a slope was not finite
    span: Vec  # a recent amount of each variable

    @classmethod
    def blank(cls, span: Vec) -> "Limits":
        return cls(v.full_like(span, jnp.inf), v.full_like(span, 0, jnp.int8), span)

    def length(self, problem: Problem, x: Vec) -> Vec:
        """What a move is relative to."""
        length, gap = (
            shifted(problem, x, self.span),
            x - problem.box.lower + problem.box.margin(problem.box.lower),
        )
        return v.where((self.singular & _LOWER) > 0, v.minimum(length, gap), length)

    def moves(
        self, problem: Problem, x: Vec, length: Vec, factor: Array | float
    ) -> tuple[Vec, Vec]:
        """The furthest that each variable may move down, and up. `factor` limits its length."""

        def room(distance: Vec, side: int, bound: Vec) -> Vec:
            short = v.minimum(poles.short_of(distance), distance - problem.box.margin(bound) / 2)
            distance = v.where((self.singular & side) > 0, v.maximum(short, 0), distance)
            return v.minimum(distance, self.radius)

        below = room(x - problem.reach.lower, _LOWER, problem.box.lower)
        above = room(problem.reach.upper - x, _UPPER, problem.box.upper)
        fall = length * (1 - 1 / factor)
        if problem.sizes.start is not None:  # far from its bound, a variable falls as it rises
            fall = v.where(x - problem.box.lower > length * factor, fall * factor, fall)
        return -v.minimum(below, fall), v.minimum(above, length * (factor - 1))

    def accepted(self, problem: Problem, old: Vec, new: Vec) -> "Limits":
        move, span = new - old, self.span
        amount = problem.sizes.amount(new)
        fallen = v.clip(_FAR * v.maximum(amount, -move), span / _FALL, span)
        span = v.where(move < 0, fallen, v.where(move > 0, _DECAY * span, span))
        span = v.maximum(span, v.maximum(amount, problem.precision.eps**0.5 * abs(old)))
        return Limits(v.maximum(2 * self.radius, 3 * abs(move)), self.singular, span)

    def rejected(
        self, problem: Problem, old: Vec, trial: Point, slope: Vec, worth: Array
    ) -> "Limits":
        """Rein in only the variables to blame, so that one steep term does not hold up the rest.

        `slope` is that of the merit function at the trial. Times a move, it bounds the harm.
        `worth` is the value of the resource: a harm that is large beside it is never excused.
        """
        move, singular = abs(trial.x - old), ~trial.finite_slopes
        harm = v.where(singular, jnp.inf, v.maximum(slope * (trial.x - old), 0))
        harm = v.where(move > 0, harm, 0)
        total = jnp.fmin(harm.sum(), jnp.where(worth > 0, worth, jnp.inf))
        blamed = ~(harm < _BLAMELESS * total / float(harm.size)) & (move > 0)
        amount = problem.sizes.amount(old)
        length = v.maximum(amount, move / _FAR)
        length = v.where(singular, length, self.length(problem, old))
        radius = length * v.expm1(_RETRY * v.inverse_box_cox(v.full_like(move, 1), move / length))
        bits = v.where(
            trial.x <= problem.box.lower, v.full_like(self.singular, _LOWER), self.singular
        )
        bits = v.where(trial.x >= problem.box.upper, _UPPER, bits)
        flagged = v.where(singular, self.singular | bits, self.singular)
        return Limits(v.where(blamed, radius, self.radius), flagged, self.span)
