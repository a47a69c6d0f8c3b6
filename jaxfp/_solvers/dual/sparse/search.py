"""The multipliers of very many rows, by `dual_newton`, with a test for conflicts on the way.

Each has a bound, which makes its row elastic: one that cannot be met ends there, and does not
affect the rest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays.control import loop, when
from ...._resizing.dual_newton import MAX_STEPS, Dual, Search
from ...._resizing.formula import Model
from ...._resizing.multiplier import Allocation
from . import feasibility
from .returns import Returns

# After each so many steps, the rows are tested for a conflict.
_TESTED_EVERY = 25
# After so many, a search ignores ever more of what rounded data may leave of a row.
_USUAL_STEPS = 15
# The part of the tolerance to aim for. The verdict may measure a row by a far smaller scale.
_GOAL = 1e-3


class Result(NamedTuple):
    allocation: Allocation
    unfinished: Array
    weights: Array  # that prove a conflict of the rows, or zeros


def allocate(
    model: Model,
    equality: Any,
    guess: Array,
    returns: Returns,
    most: Array,
    test: feasibility.Test,
    active: Array,
) -> Result:
    """Solve for |mu| <= `most` from `guess`."""
    row_scale, zeros, no = returns.row_scale, jnp.zeros_like(guess), jnp.asarray(False)
    bounds = jnp.where(equality, -most, 0) * row_scale, most * row_scale
    dual = Dual.of(model, row_scale, *bounds)._replace(goal=_GOAL * model.precision.tol)

    def improve(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        old = state[0]
        slow = jnp.minimum((old.steps - _USUAL_STEPS) / (2 * _USUAL_STEPS), 1).astype(most.dtype)
        s = dual._replace(ignored=model.rounding * slow).improved(old)[0]
        # Multipliers run away along a conflict, and the steps would be ever harder to find.
        ended = s.done & ~old.done & s.limited
        hinted = when(ended, lambda _: test.proves(s.mu / row_scale - guess), no)
        asked = hinted | (~s.done & (s.steps % _TESTED_EVERY == 0))
        weights, proven = when(asked, lambda _: test.conflict(s.move.value, asked), (zeros, no))
        return s._replace(done=s.done | proven), weights, proven

    # Each radius would change its row by its own scale, if all variables were free.
    usual = (returns.usual + jnp.abs(guess)) * row_scale
    radius = 1 / model.jac.scaled(1 / row_scale).diagonal(1 / model.second_derivative(guess))
    radius = jnp.where((radius > 0) & (radius < usual), radius, usual)
    start = dual.begin(guess * row_scale, zeros, radius, active), zeros, no
    s, weights, proven = loop(lambda s: ~s[0].done, improve, start, active)
    allocation = Allocation(s.move.value, s.mu / row_scale, s.limited | proven)
    return Result(allocation, s.steps >= MAX_STEPS, jnp.where(proven, weights, 0))
