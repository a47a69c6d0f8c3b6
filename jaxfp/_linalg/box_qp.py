"""A small dense quadratic program with lower bounds, by projected Newton steps.

This is the method of More and Toraldo (1991), with a Cholesky factor on each face.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from .._arrays.control import loop
from .._arrays.rows import product

# Every step lowers the value, so an unfinished solve still gives a direction of descent.
_MAX_STEPS = 40
# The projected search tries a full step and this many halvings, all at once.
_HALVINGS = 10


class _State(NamedTuple):
    x: Array
    held: Array  # on its bound
    steps: Array
    done: Array


def solve(matrix: Array, rhs: Array, lower: Array | None, active: Array) -> Array:
    """Minimise x . matrix x / 2 - rhs . x over x >= lower, for lower <= 0.

    The matrix is positive semidefinite, with a positive diagonal.
    """
    count, eps = len(rhs), jnp.finfo(rhs.dtype).eps
    unit, identity = jnp.diagonal(matrix) ** -0.5, jnp.eye(count, dtype=rhs.dtype)
    # The shift outweighs the rounding of the factorisation.
    matrix = matrix * unit * unit[:, None] + (8 + count) * eps * identity
    rhs = rhs * unit

    def newton(residual: Array, free: Array) -> Array:
        factor = jnp.linalg.cholesky(jnp.where(free & free[:, None], matrix, identity))
        return cho_solve((factor, True), jnp.where(free, residual, 0))

    if lower is None:
        return newton(rhs, jnp.ones(count, bool)) * unit
    low = lower / unit

    def improve(s: _State) -> _State:
        residual = rhs - product(matrix, s.x)
        step = newton(residual, ~s.held)
        room = jnp.where(step < 0, (low - s.x) / jnp.where(step < 0, step, -1), jnp.inf)
        blocked = jnp.minimum(room.min(), 1)
        lengths = jnp.append(blocked, 0.5 ** jnp.arange(_HALVINGS + 1, dtype=rhs.dtype))[:, None]
        trials = jnp.where(lengths >= room, low, s.x + lengths * step)
        moves = trials - s.x
        values = (moves * (product(moves, matrix) / 2 - residual)).sum(1)
        x = trials[jnp.where(blocked < 1, jnp.argmin(values), 0)]
        # Bounds are released only at the minimum of a face, so that no face recurs.
        held = (x <= low) & (s.held | (step < 0))
        released = held & (blocked >= 1) & (rhs - product(matrix, x) > 4 * eps * abs(rhs).max())
        done = ((blocked >= 1) & ~released.any()) | (s.steps >= _MAX_STEPS) | jnp.isnan(blocked)
        return _State(x, held & ~released, s.steps + 1, done)

    start = _State(jnp.zeros_like(rhs), (low >= 0) & (rhs <= 0), jnp.int32(0), ~active)
    x = loop(lambda s: ~s.done, improve, start, active).x
    return jnp.where(x <= low, lower, x * unit)
