"""A large quadratic program with bounds, solved roughly by conjugate gradients."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._arrays.control import loop
from .._arrays.vec import Vec
from .cg import conjugate_gradients

_MAX_STEPS = 500
# Conjugate gradients start again this often, without the entries that they took out of bounds.
_ROUNDS = 3


def descent(
    apply: Callable[[Array], Array],
    rhs: Array,
    bounds: tuple[Array, Array],
    accuracy: Array,
    active: Array,
) -> Array:
    """Lower u . A u / 2 - rhs . u from zero, within bounds, for an A with a unit diagonal."""
    gradient = jnp.clip(rhs, *bounds)  # projected, and so always a way down
    goal = accuracy**2 * (gradient * gradient).sum()

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, free, rounds = state
        end = conjugate_gradients(
            lambda a: Vec((apply(a.blocks[0]),)),
            Vec((rhs,)),
            Vec((u,)),
            lambda a: Vec((jnp.where(free, a.blocks[0], 0),)),
            lambda s: (s.energy > goal) & (s.steps < _MAX_STEPS),
            rounds < _ROUNDS,
        )
        u = jnp.clip(end.x.blocks[0], *bounds)
        inside = u == end.x.blocks[0]
        return u, free & inside, jnp.where(Vec((inside,)).all(), _ROUNDS, rounds + 1)

    free = (rhs > bounds[0]) & (rhs < bounds[1])
    state = jnp.where(free, 0, gradient), free, jnp.where(active, 0, _ROUNDS)
    u = loop(lambda s: s[2] < _ROUNDS, improve, state, active)[0]
    return jnp.where((u * rhs).sum() > 0, u, gradient)
