"""Minimise a quadratic model, within limits and the linearised constraint."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._control import loop
from .._linear import solve_bordered
from .._vec import Vec

# The model is only a model, so its own solve may be rough.
_ACCURACY = 1e-4
# An active set that still changes after a few rounds may be cycling. A stiffer model cannot,
# so from then on a growing multiple of the identity is added.
_PLAIN_ROUNDS, _ROUNDS, _DAMPING, _DAMPING_GROWTH = 4, 30, 1e-4, 3.0


class Model(NamedTuple):
    """d . hessian(d) / 2 - gain . d, with g + price . d <= 0. The Hessian's diagonal is near 1."""

    hessian: Callable[[Vec], Vec]
    gain: Vec
    g: Array
    price: Vec
    equality: bool
    down: Vec
    up: Vec


class Guess(NamedTuple):
    target: Vec  # the move, or a point beyond the limit that holds it
    mu: Array
    binding: Array
    rounds: Array
    settled: Array


def minimise(m: Model, move: Vec, mu: Array) -> Guess:
    """The primal-dual active-set method, from a first guess."""

    def improve(s: Guess) -> Guess:
        late = (s.rounds - _PLAIN_ROUNDS).astype(mu.dtype)
        damping = jnp.where(late < 0, 0, _DAMPING * _DAMPING_GROWTH**late)

        def bend(d: Vec) -> Vec:
            return m.hessian(d) + d * damping

        low, high = s.target <= m.down, s.target >= m.up
        free, d = ~(low | high), v.clip(s.target, m.down, m.up)
        normal = v.where(free & s.binding, m.price, 0)
        change, dmu = solve_bordered(
            bend,
            v.where(free, v.full_like(d, 1), jnp.inf),
            normal,
            v.where(free, m.gain - m.price * s.mu - bend(d), 0),
            jnp.where(abs(normal).max() > 0, -m.g - (m.price * d).sum(), 0),
            _ACCURACY,
        )
        d = d + change
        binding = jnp.where(s.binding, s.mu + dmu > 0, m.g + (m.price * d).sum() > 0) | m.equality
        new_mu = jnp.where(binding, s.mu + dmu, 0)
        target = d + v.where(free, 0, m.gain - m.price * new_mu - bend(d))
        same = v.equal(target <= m.down, low) & v.equal(target >= m.up, high)
        settled = (same | (m.down >= m.up)).all() & (binding == s.binding)
        return Guess(target, new_mu, binding, s.rounds + 1, settled)

    def running(s: Guess) -> Array:
        return ~s.settled & (s.rounds < _ROUNDS) & jnp.isfinite(s.mu)

    start = Guess(move, mu, (mu != 0) | m.equality, jnp.int32(0), jnp.asarray(False))
    return loop(running, improve, start, mu > 0)
