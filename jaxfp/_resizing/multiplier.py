"""The multiplier at which the moves use up exactly the resource that is left.

The modelled g is the slope of a concave dual function, so it falls as mu rises. Its root is
found by Newton's method in log |mu|, safeguarded by bisection. The last two derivatives give
the step an exponent, which makes it exact where g is linear in log mu or in any power of mu.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import Unheld, loop, select, unhoisted
from .._arrays.precision import Precision
from .._arrays.special import divide
from .._arrays.vec import Vec
from .formula import Model

# Bisection from the widest bracket to one rounding unit, with room for failed Newton steps.
_MAX_PASSES = 160
# The limit on a step in log |mu| starts at 1, and grows by this factor whenever it is reached.
_GROWTH = 4.0
# Two derivatives cannot be trusted with a larger exponent than this.
_MAX_EXPONENT = 3.0
# Where a step cannot meet the constraint, it leaves up to this part of what it could remove.
# Insisting on the most would take an infinite mu, and forget f altogether.
_LEFT = 0.1


class Allocation(NamedTuple):
    move: Vec
    mu: Array  # 0 if the resource is not scarce
    infeasible: Array  # no move within the limits meets the modelled constraint


class _Search(NamedTuple):
    """The excess is g times the sign of mu. It is positive at `low`, and negative at `high`."""

    sign: Array
    size: Array  # the |mu| to try next
    low: Array  # -1 until mu = 0 or a positive excess is seen
    high: Array
    excess: Array  # at the last |mu| tried
    opposite: Array  # the last excess of the other sign
    rate: Array  # -d excess / d log |mu|
    step: Array  # in log |mu|, from there
    step_limit: Array
    weight: Array  # of the next move, against the last; below 1 in a final pass, and 0 after it
    target: Array | None  # the excess to aim for, where a step may relax
    passes: Array


class _Range(NamedTuple):
    """Of |mu|. Below `least` it counts as zero, and at `most` as infinite."""

    least: Array
    usual: Array
    most: Array

    @classmethod
    def of(cls, model: Model, scale: Array) -> "_Range":
        p, usual = model.precision, jnp.abs(scale)
        span, most = p.huge**0.8, p.largest / 4 if model.most is None else model.most
        return cls(
            jnp.maximum(usual / span, p.tiny),
            usual,
            jnp.minimum(jnp.maximum(usual, 1) * span, most),
        )


def search(
    model: Model, equality: bool, guess: Array, scale: Array, tolerance: Array, active: Array
) -> Allocation:
    """Solve for mu from `guess`. `scale` is a nonzero guess, and `tolerance` is in g."""
    return _search(model, equality, guess, scale, lambda _: tolerance, active)[0]


def root(
    model: Model, equality: bool, guess: Array, scale: Array, row_scale: Array, active: Array
) -> Allocation:
    """`search` to rounding, in one pass fewer.

    Newton's last step is so short that the moves can follow it in a straight line.
    """
    p = model.precision

    def tolerance(rate: Array) -> Array:
        return jnp.maximum(2 * p.eps * row_scale, p.tol * jnp.minimum(rate, row_scale))

    plan, s = _search(model, equality, guess, scale, tolerance, active)
    excess = jnp.abs(s.excess)
    short = active & (excess > 0) & (excess <= p.tol * jnp.minimum(s.rate, row_scale))
    change = jnp.where(short, s.sign * s.excess / s.rate, 0)
    move = unhoisted(s.passes >= 0, model._replace(idle=None)).corrected(plan.move, plan.mu, change)
    return Allocation(move, plan.mu + jnp.abs(plan.mu) * change, plan.infeasible)


def _search(
    model: Model,
    equality: bool,
    guess: Array,
    scale: Array,
    tolerance: Callable[[Array], Array],
    active: Array,
) -> tuple[Allocation, _Search]:
    zero = jnp.zeros_like(scale)
    start = _Search(
        sign=jnp.sign(scale) if equality else zero + 1,
        size=jnp.abs(guess),
        low=zero - 1,
        high=zero + jnp.inf,
        excess=zero,
        opposite=zero,
        rate=zero,
        step=zero + jnp.inf,
        step_limit=zero + 1,
        weight=active.astype(zero.dtype),
        target=zero if model.relax else None,
        passes=jnp.int32(0),
    )

    def one_pass(state: tuple[_Search, Unheld[Vec]]) -> tuple[_Search, Unheld[Vec]]:
        s, old = state[0], state[1].value
        # Two copies, or XLA stores what the two passes share, which costs more than it saves.
        first, second = (unhoisted(s.passes > k, model._replace(idle=None)) for k in (-1, -2))
        mu, sizes = s.sign * s.size, _Range.of(model, scale)
        move = first.move(mu)
        move = v.where(s.weight == 1, move, old + (move - old) * s.weight)
        excess, rate = s.sign * first.constraint(move, mu), second.sensitivity(move, mu)
        if model.stiffness is not None:
            excess, rate = excess - model.stiffness * s.size, rate + model.stiffness * s.size
        rest = rate, equality, sizes, tolerance(rate), model.is_piecewise_linear
        if s.target is None:
            return _next(s, excess, *rest), Unheld(move)
        new, owed = _next(s, excess - s.target, *rest), s.sign * model.g
        left = jnp.minimum(_LEFT * (owed - excess), excess + model.precision.noise * owed)
        again = start._replace(sign=s.sign, size=sizes.usual, target=excess + left)
        relaxed = (new.low >= sizes.most) & (s.target == 0) & (excess < 0.999 * owed)
        return select(relaxed, again, new), Unheld(move)

    state = start, Unheld(model.idle or v.full_like(model.grad, 0))
    s, move = loop(lambda state: state[0].weight > 0, one_pass, state, active)
    mu = jnp.where(s.size == 0, 0, s.sign * s.size)
    return Allocation(move.value, mu, s.low >= _Range.of(model, scale).most), s


def _next(
    s: _Search,
    excess: Array,
    rate: Array,
    equality: bool,
    sizes: _Range,
    tolerance: Array,
    linear: bool,
) -> _Search:
    """Take in the excess at the multiplier just tried, and choose the next.

    The search ends with an excess within `tolerance`, or a jump located to rounding.
    """
    p, size, sign, high = Precision.of(excess.dtype), s.size, s.sign, s.high
    slack = (size == 0) & (excess < 0)
    if equality:  # the root has the other sign
        sign, excess, high = select(slack, (-sign, -excess, size + jnp.inf), (sign, excess, high))
    rises = excess > 0
    low, high = select(rises, (size, high), (s.low, size))
    opposite = jnp.where(rises == (s.excess > 0), s.opposite, s.excess)

    wanted = _newton_length(s, excess, rate, linear)
    length = jnp.clip(wanted, 2 * p.eps, s.step_limit)
    # Within a bracket, Newton's steps must stay inside it and keep shrinking.
    width = jnp.log(high / low)
    bisects = jnp.isfinite(width) & ~(length < jnp.minimum(width, 0.7 * jnp.abs(s.step)))
    step = jnp.where(rises, 1, -1) * jnp.where(bisects, width / 2, length)
    trial = jnp.minimum(size * jnp.exp(step), sizes.most)
    to_zero = ~rises & (low < 0) & ((wanted == jnp.inf) | (trial <= sizes.least))
    from_zero = jnp.where(high < jnp.inf, high / math.e, sizes.usual)
    trial = jnp.where(size == 0, from_zero, jnp.where(to_zero, 0, trial))

    # A linear variable jumps at the root. It takes the part of its jump that fills the gap.
    at_zero = (low == 0) & (high <= sizes.least)
    closed = (width <= 4 * p.eps) | at_zero | (jnp.isfinite(width) & (s.passes > _MAX_PASSES))
    part = jnp.clip(excess / (excess - opposite), p.tiny, 1 - p.eps)
    trial = jnp.where(closed, jnp.where(rises, high, low), trial)

    done = ~(jnp.abs(excess) > tolerance) | (s.weight < 1) | (slack & (not equality))
    done |= (low >= sizes.most) | (s.passes > _MAX_PASSES + 1)
    return s._replace(
        sign=sign,
        size=jnp.where(done, jnp.where(at_zero, 0, size), trial),
        low=low,
        high=high,
        excess=excess,
        opposite=opposite,
        rate=rate,
        step=jnp.where(size == 0, jnp.inf, step),
        step_limit=jnp.where(length < s.step_limit, 1, _GROWTH) * s.step_limit,
        weight=jnp.where(done, 0, jnp.where(closed, part, 1)),
        passes=s.passes + 1,
    )


def _newton_length(s: _Search, excess: Array, rate: Array, linear: bool) -> Array:
    """The distance to the root in log |mu|, if the rate varies as a power of mu.

    Where g is piecewise `linear` in mu, that power is 1.
    """
    exponent = divide(jnp.log(rate / s.rate), s.step)
    newton = divide(excess, jnp.where(rate < jnp.inf, rate, 0))
    exponent = jnp.where(jnp.abs(exponent) < jnp.inf, exponent, 0)
    exponent = jnp.where(linear, 1, jnp.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT))
    bent = jnp.log1p(jnp.maximum(exponent * newton, -1)) / exponent
    length = jnp.abs(jnp.where(jnp.abs(exponent * newton) > 0, bent, newton))
    return jnp.fmin(length, jnp.inf)
