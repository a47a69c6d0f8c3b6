"""A small dense complementarity problem, such as the KKT conditions of a convex quadratic program.

Find u within its bounds such that each entry of w = M u + q is zero, or presses u against a bound.
Each round factors M on the free entries. At first, every entry with a wrong sign changes sides at
once, as in the primal-dual active-set method. That may cycle. If it stops gaining, the rounds
follow the piecewise linear path to the answer, one pivot at a time, which ends for any positive
definite M.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._arrays.control import loop
from .._arrays.precision import Precision

# Rounds in a row that may fail to lower the count of wrong signs.
_PATIENCE = 4
# The most rounds, for each entry.
_PIVOTS = 6


class Matrix(Protocol):
    def mv(self, u: Array) -> Array: ...

    def solve(self, rhs: Array, free: Array) -> Array:
        """The system of the free entries alone. The answer is zero in the others."""


class Answer(NamedTuple):
    u: Array
    side: Array  # -1 on the lower bound, 1 on the upper, and 0 if free
    solved: Array


class _Round(NamedTuple):
    side: Array
    y: Array  # u where free, and w elsewhere
    best: Array  # the sides with the fewest wrong signs
    counts: Array  # those wrong signs, the rounds since then, and all rounds; in one kernel
    solved: Array


def solve(
    matrix: Matrix, q: Array, lower: Array, upper: Array, side: Array, active: Array
) -> Answer:
    """The entries of M should be at most about 1. `side` is a guess."""
    size, noise = len(q), Precision.of(q.dtype).noise
    index = jnp.arange(size)
    # Irregular, so that no two entries reach their pivots together.
    depth = (0.3 + 0.2 * jnp.cos(2.4 * index * index)).astype(q.dtype)

    def on_bounds(side: Array) -> Array:
        return jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))

    def improve(s: _Round) -> _Round:
        free, held, (fewest, idle, rounds) = s.side == 0, on_bounds(s.side), s.counts
        u = held + matrix.solve(-q - matrix.mv(held), free)
        target = jnp.where(free, u, q + matrix.mv(u))
        low = jnp.where(free, lower, jnp.where((s.side < 0) & (lower < upper), 0, -jnp.inf))
        high = jnp.where(free, upper, jnp.where((s.side > 0) & (lower < upper), 0, jnp.inf))
        edge = jnp.clip(target, low, high)
        beyond = target - edge
        wrong = jnp.abs(beyond) > noise * jnp.abs(u).max()
        count = wrong.sum(dtype=q.dtype)

        # The path begins at a point of the best face, with its wrong signs reflected.
        start = edge - jnp.clip(beyond, low - high, high - low) * depth
        y = jnp.where(idle == _PATIENCE, start, s.y)
        ratio = jnp.where(wrong, jnp.abs((edge - y) / (target - y)), 1)
        on_path, first = idle >= _PATIENCE, index == jnp.argmin(ratio)
        flips = wrong & (first | ~on_path)
        side = jnp.where(flips, jnp.where(free, jnp.sign(beyond), 0), s.side)
        y = jnp.where(on_path, jnp.clip(y + ratio.min() * (target - y), low, high), edge)

        gained = (count < fewest) & ~on_path
        best, idle = jnp.where(gained, s.side, s.best), jnp.where(gained, 0, idle + 1)
        return _Round(
            jnp.where(idle == _PATIENCE, best, side),
            jnp.where(flips, held, y),
            best,
            jnp.stack([jnp.minimum(count, fewest), idle, rounds + 1]),
            count == 0,
        )

    limit, counts = _PIVOTS * (size + _PATIENCE), jnp.array([jnp.inf, 0, 0], q.dtype)
    start = _Round(side, jnp.zeros_like(q), side, counts, ~active)
    end = loop(lambda s: ~s.solved & (s.counts[2] < limit), improve, start, active)
    u = jnp.where(end.side == 0, end.y, on_bounds(end.side))
    return Answer(u, end.side, end.solved & jnp.isfinite(u.sum()))
