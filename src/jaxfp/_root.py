"""The scalar equation for lam = log(mu / reference): resource taken equals resource left."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._control import loop, select
from ._problem import Precision

# Bisection from the widest bracket to one rounding unit, with room for failed secants.
_MAX_PASSES = 160
_FIRST_STEP = 0.1
# How far a step without a bracket may outgrow the last: along a secant, and on a plateau.
_TRUST, _GALLOP = 20, 8


class Trial(NamedTuple):
    lam: Array
    excess: Array


class Search(NamedTuple):
    latest: Trial
    below: Trial  # the bracket: the excess is positive at `below`, and negative at `above`
    above: Trial
    last_step: Array
    next_lam: Array
    passes: Array
    done: Array


def limit_of(precision: Precision) -> float:
    """lam = -limit stands for mu = 0, and +limit for infinity."""
    return 0.8 * math.log(precision.huge)


def find_root(excess: Callable[[Array], Array], tolerance: Array) -> Search:
    """Secant steps on a falling function, within a bracket that finds itself.

    It ends at a root, at a jump across zero, or at either limit if there is no root.
    """
    precision = Precision.of(tolerance.dtype)
    limit = limit_of(precision)

    def narrow(s: Search) -> Search:
        new, old = Trial(s.next_lam, excess(s.next_lam)), s.latest
        below, above = select(new.excess > 0, (new, s.above), (s.below, new))
        width, step = above.lam - below.lam, jnp.abs(new.lam - old.lam)
        secant = -new.excess * ((new.lam - old.lam) / (new.excess - old.excess))

        heading = jnp.sign(new.excess)
        stride = jnp.where(
            secant * heading > 0, jnp.fmin(jnp.abs(secant), _TRUST * step), _GALLOP * step
        )
        # Secants creep along an exponential tail; overshoot it instead.
        stride = jnp.where((s.passes > 3) & (stride > step / 2), 3 * stride, stride)
        outward = new.lam + heading * jnp.where(s.passes == 0, _FIRST_STEP, stride)
        # Within a bracket, take the secant only while the steps keep shrinking.
        guess = new.lam + secant
        sound = (guess > below.lam) & (guess < above.lam) & (jnp.abs(secant) < s.last_step / 2)
        inward = jnp.where(sound, guess, below.lam + width / 2)
        lam = jnp.where(jnp.isfinite(width), inward, jnp.clip(outward, -limit, limit))

        done = ~(jnp.abs(new.excess) > tolerance) | (lam == new.lam) | (s.passes >= _MAX_PASSES)
        done |= width <= 2 * precision.eps * (1 + jnp.abs(new.lam))
        return Search(
            new, below, above, jnp.where(s.passes == 0, jnp.inf, step), lam, s.passes + 1, done
        )

    zero = jnp.zeros_like(tolerance)
    unknown, below, above = (
        Trial(zero, zero + jnp.nan),
        Trial(zero - jnp.inf, zero),
        Trial(zero + jnp.inf, zero),
    )
    start = Search(unknown, below, above, zero, zero, jnp.int32(0), jnp.asarray(False))
    return loop(lambda s: ~s.done, narrow, start, tolerance > 0)
