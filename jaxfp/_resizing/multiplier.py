"""The multiplier at which the moves use up exactly the resource that is left.

The modelled g is the slope of a concave dual function, so it falls as mu rises. Its root is
found by Newton's method in log |mu|, safeguarded by bisection. The last two derivatives give
the step an exponent, which makes it exact where g is linear in log mu or in any power of mu.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import Unheld, loop, select, unhoisted
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .formula import Model

# Bisection from the widest bracket to one rounding unit, with room for failed Newton steps.
_MAX_PASSES = 160
# The limit on a step in log |mu| starts at 1, and grows by this factor whenever it is reached.
_GROWTH = 4.0
# Two derivatives cannot be trusted with a larger exponent than this.
_MAX_EXPONENT = 3.0
# Where a step cannot meet the constraint, it leaves this part of what it could remove.
# Insisting on the most would take an infinite mu, and forget f altogether.
_LEFT = 0.1


class Allocation(NamedTuple):
    move: Vec
    mu: Array  # 0 if the resource is not scarce
    infeasible: Array  # no move within the limits meets the modelled constraint


class _End(NamedTuple):
    size: Array
    excess: Array


class _Search(NamedTuple):
    """The excess is g times the sign of mu. It is positive at `low`, and negative at `high`."""

    sign: Array
    size: Array  # the |mu| to try next
    low: _End  # its size is -1 until mu = 0 or a positive excess is seen
    high: _End
    last_step: Array  # in log |mu|
    last_rate: Array  # -d excess / d log |mu|
    step_limit: Array
    weight: Array  # of the next move, against the last; below 1 only in a final pass
    target: Array  # the excess to aim for
    passes: Array
    done: Array


class _Range(NamedTuple):
    """Of |mu|. Below `least` it counts as zero, and at `most` as infinite."""

    least: Array
    usual: Array
    most: Array


def search(
    model: Model, equality: bool, guess: Array, scale: Array, tolerance: Array, active: Array
) -> Allocation:
    """Solve for mu from `guess`. `scale` is a nonzero guess, and `tolerance` is in g."""
    p, zero, usual = model.precision, jnp.zeros_like(scale), jnp.abs(scale)
    span, most = p.huge**0.8, p.largest / 4 if model.most is None else model.most
    sizes = _Range(jnp.maximum(usual / span, p.tiny), usual, jnp.minimum(usual * span, most))
    start = _Search(
        sign=jnp.sign(scale),
        size=jnp.abs(guess),
        low=_End(zero - 1, zero),
        high=_End(zero + jnp.inf, zero),
        last_step=zero + jnp.inf,
        last_rate=zero,
        step_limit=zero + 1,
        weight=zero + 1,
        target=zero,
        passes=jnp.int32(0),
        done=~active,
    )

    def one_pass(state: tuple[_Search, Unheld[Vec]]) -> tuple[_Search, Unheld[Vec]]:
        s, old = state[0], state[1].value
        # Two copies, or XLA stores what the two passes share, which costs more than it saves.
        first, second = unhoisted(s.passes >= 0, model), unhoisted(s.passes > -1, model)
        mu, weight = s.sign * s.size, jnp.where(s.done, 0, s.weight)
        move = first.move(mu)
        move = v.where(weight == 1, move, old + (move - old) * weight)
        excess, rate = s.sign * first.constraint(move, mu), second.sensitivity(move, mu)
        if model.stiffness is not None:
            excess, rate = excess - model.stiffness * s.size, rate + model.stiffness * s.size
        travelled = jnp.abs(jnp.log(s.size / start.size))
        narrow = jnp.where(travelled < jnp.inf, model.resolution * travelled, 0) + 4 * p.eps
        new = _next(s, excess - s.target, rate, equality, sizes, tolerance, narrow)
        if model.relax is not None:
            owed, out_of_reach = s.sign * model.g, new.low.size >= sizes.most
            again = start._replace(sign=s.sign, size=usual, target=excess + _LEFT * (owed - excess))
            relaxed = model.relax & out_of_reach & (s.target == 0) & (excess < 0.999 * owed)
            new = select(relaxed, again, new)
        return new, Unheld(move)

    state = start, Unheld(v.full_like(model.gain, 0))
    s, move = loop(lambda state: ~state[0].done, one_pass, state, active)
    mu = jnp.where(s.size == 0, 0, s.sign * s.size)
    return Allocation(move.value, mu, s.low.size >= sizes.most)


def _next(
    s: _Search,
    excess: Array,
    rate: Array,
    equality: bool,
    sizes: _Range,
    tolerance: Array,
    narrow: Array,
) -> _Search:
    """Take in the excess at the multiplier just tried, and choose the next.

    The search ends with an excess within `tolerance`, or a jump within a `narrow` bracket.
    """
    eps, size, sign, high = Precision.of(excess.dtype).eps, s.size, s.sign, s.high
    slack = (size == 0) & (excess < 0)
    if equality:  # the root has the other sign
        sign, excess = select(slack, (-sign, -excess), (sign, excess))
        high = high._replace(size=jnp.where(slack, jnp.inf, high.size))
    rises, here = excess > 0, _End(size, excess)
    low, high = select(rises, (here, high), (s.low, here))

    wanted = _newton_length(s, excess, rate)
    length = jnp.clip(wanted, 2 * eps, s.step_limit)
    # Within a bracket, Newton's steps must stay inside it and keep shrinking.
    width = jnp.log(high.size / low.size)
    bisects = jnp.isfinite(width) & ~(length < jnp.minimum(width, 0.7 * jnp.abs(s.last_step)))
    step = jnp.where(rises, 1, -1) * jnp.where(bisects, width / 2, length)
    trial = jnp.minimum(size * jnp.exp(step), sizes.most)
    to_zero = ~rises & (low.size < 0) & ((wanted == jnp.inf) | (trial <= sizes.least))
    from_zero = jnp.where(high.size < jnp.inf, high.size / math.e, sizes.usual)
    trial = jnp.where(size == 0, from_zero, jnp.where(to_zero, 0, trial))

    # A linear variable jumps at the root. It takes the part of its jump that fills the gap.
    at_zero = (low.size == 0) & (high.size <= sizes.least)
    closed = (
        (width <= jnp.where(bisects, narrow, 4 * eps))
        | at_zero
        | (jnp.isfinite(width) & (s.passes > _MAX_PASSES))
    )
    part = jnp.abs(excess) / (low.excess - high.excess)
    trial = jnp.where(closed, jnp.where(rises, high.size, low.size), trial)

    done = ~(jnp.abs(excess) > tolerance) | (s.weight < 1) | (slack & (not equality))
    done |= (low.size >= sizes.most) | (s.passes > _MAX_PASSES + 1)
    return s._replace(
        sign=sign,
        size=jnp.where(done, jnp.where(at_zero, 0, size), trial),
        low=low,
        high=high,
        last_step=jnp.where(size == 0, jnp.inf, step),
        last_rate=rate,
        step_limit=jnp.where(length < s.step_limit, 1, _GROWTH) * s.step_limit,
        weight=jnp.where(closed, jnp.fmin(part, 1 - eps), 1),
        passes=s.passes + 1,
        done=done,
    )


def _newton_length(s: _Search, excess: Array, rate: Array) -> Array:
    """The distance to the root in log |mu|, if the rate varies as a power of mu."""
    exponent = jnp.log(rate / s.last_rate) / s.last_step
    exponent = jnp.where(jnp.abs(exponent) < jnp.inf, exponent, 0)
    exponent = jnp.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT)
    newton = excess / jnp.where(rate < jnp.inf, rate, 0)
    bent = jnp.log1p(jnp.maximum(exponent * newton, -1)) / exponent
    length = jnp.abs(jnp.where(jnp.abs(exponent * newton) > 0, bent, newton))
    return jnp.where(jnp.isnan(length), jnp.inf, length)
