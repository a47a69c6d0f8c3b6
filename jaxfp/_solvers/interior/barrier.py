"""How far a step of the barrier method goes: a fraction to the boundary, and a line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import loop
from ..._arrays.precision import Precision
from .algebra import Oracle
from .direction import Direction
from .evaluation import Derivatives
from .iterate import Iterate, Pairs
from .scales import Scales
from .system import Errors

# The part of the way to the boundary that a step may go: when far from the answer, and when near.
_FAR, _NEAR = 0.99, 0.9999
# The part of the fall that the model promises, which the curvature of f and g may take away.
_LOST = 0.8
_BACKTRACK, _TRIALS = 0.4, 25


class Lengths(NamedTuple):
    primal: Array
    dual: Array
    part: Array  # of the longest step, that the line search left; 0 if it failed
    trials: Array

    @classmethod
    def longest(cls, way: Direction, error: Array) -> "Lengths":
        keep = jnp.clip(1 - error, _FAR, _NEAR)
        primal, dual = (jnp.minimum(keep * a, 1) for a in (way.primal, way.dual))
        return cls(primal, dual, jnp.ones_like(keep), jnp.int32(0))


def moved(pairs: Pairs, it: Iterate, way: Direction, lengths: Lengths) -> Iterate:
    (dx, dy, dgaps, dduals), (primal, dual) = way.change, lengths[:2]
    duals = it.duals + dual * dduals
    y = jnp.where(pairs.equality, it.y + dual * dy, pairs.split(duals)[2])
    x = jnp.clip(it.x + primal * dx, pairs.lower, pairs.upper)
    return Iterate(x, y, it.gaps + primal * dgaps, duals)


def predicted(errors: Errors, lengths: Lengths, new: Iterate) -> Array:
    """The total error after the step, by the linear model."""
    residuals = (1 - lengths.primal) * errors.primal + (1 - lengths.dual) * errors.dual
    return residuals + (new.gaps * new.duals).sum()


def searched(
    pairs: Pairs,
    it: Iterate,
    way: Direction,
    longest: Lengths,
    oracle: Oracle,
    at: Derivatives,
    scales: Scales,
    active: Array,
) -> Lengths:
    """Armijo's rule on an augmented Lagrangian, which needs no second-order correction.

    It is stated on what f and g differ from their tangents by, in which no large terms cancel.
    """
    (f, g, grad, _), (dx, dy, dgaps, _), worth = at.values, way.change, scales.worth
    fall, rise, y = (grad * dx).sum(), at.jacobian.mv(dx), it.y + longest.dual * dy
    weight = (scales.price + abs(y)) / scales.rows
    owed = abs(y * (g + pairs.slack(it.gaps))).sum()
    promised = abs(way.energy) + owed + (it.gaps * it.duals).sum()
    noise = Precision.of(f.dtype).noise * (abs(f) + worth)

    def tried(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t = state[0] * _BACKTRACK
        new = oracle(pairs.inside(it.x + t * dx), it.y)
        of_f, of_g = new.f - f - t * fall, new.g - g - t * rise
        unmet = jnp.maximum(of_g - pairs.slack(it.gaps + t * dgaps), 0)
        unmet = jnp.where(pairs.equality, of_g, unmet)
        lost = of_f + (y * of_g + weight * unmet * unmet).sum()
        return t, state[1] + 1, lost <= _LOST * t * promised + noise

    first = longest.primal / _BACKTRACK, jnp.int32(0), jnp.asarray(False)
    t, trials, found = loop(lambda s: active & ~s[2] & (s[1] < _TRIALS), tried, first, active)
    part = jnp.where(found, t / longest.primal, 0)
    return Lengths(longest.primal * part, longest.dual * part, part, trials)
