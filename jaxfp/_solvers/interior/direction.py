"""Newton's direction: Mehrotra's predictor and corrector, or on a face a solve and its refinement.

Both are one loop of two solves with one factor, so the lanes of a batch may be in either phase.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays.control import tie
from .iterate import Iterate, Pairs
from .system import System

# Lest the gaps close before the residuals do, mu stays above this part of their worth for each
# pair; but it still falls by the next factor.
_FLOOR, _SLOWEST = 1e-2, 0.5
# A multiplier that the first solve moves by this part of its price may be drifting.
_DRIFT = 0.1


class Direction(NamedTuple):
    change: Iterate
    primal: Array  # the longest step that keeps the gaps positive
    dual: Array
    energy: Array  # the curvature along it, with the barrier's
    closing: Array  # Tapia's indicator: the predictor closes the gap faster than its multiplier


def of(
    pairs: Pairs, it: Iterate, system: System, on_face: Array, price: Array, rounding: Array
) -> Direction:
    """On a face, redundant rows may conflict by their `rounding`."""
    per_gap, per_dual = 1 / it.gaps, jnp.where(pairs.exists, 1 / it.duals, 0)
    slack, per_price = pairs.split(it.gaps)[2], pairs.split(per_dual)[2]
    primal_error, dual_error, gap = system.errors
    floor = jnp.minimum(_FLOOR * (primal_error + dual_error), _SLOWEST * gap)

    def solved(k: Array, old: Direction) -> Direction:
        dx, dy, dgaps, dduals = old.change
        primal, dual = jnp.minimum(old.primal, 1), jnp.minimum(old.dual, 1)
        left = ((it.gaps + primal * dgaps) * (it.duals + dual * dduals)).sum()
        mu = jnp.maximum(gap * jnp.fmin(left / gap, 1) ** 3, floor) / pairs.number
        corrects = pairs.exists & (k > 0) & ~on_face
        target = jnp.where(corrects, mu - primal * dual * dgaps * dduals, 0)
        lower, upper, _ = pairs.split(target * per_gap)
        of_rows, unmet = pairs.split(target)[2] * per_price, system.delta * dy
        # Refinement asks again for what the proximal terms held back, unless that is a conflict.
        conflict = jnp.where(abs(dy) > _DRIFT * price, jnp.clip(unmet, -rounding, rounding), 0)
        rx = lower - upper - system.slope + jnp.where(on_face, system.rho * dx, 0)
        ry = jnp.where(on_face, jnp.where(conflict == 0, -unmet, conflict), -of_rows) - system.rows
        closing, (dx, dy) = dgaps * per_gap < -0.5, system.factor.solve(rx, ry)

        dgaps = pairs.join(dx, -dx, of_rows - slack - slack * per_price * dy)
        dduals = (target - it.duals * dgaps) * per_gap - it.duals
        of_slacks = pairs.split(dgaps * dgaps * per_gap * it.duals)[2]
        rise = ry + (system.delta + slack * per_price) * dy
        energy = (dx * rx).sum() + (of_slacks - dy * rise).sum()
        longest = (abs(1 / jnp.max(-a, initial=0)) for a in (dgaps * per_gap, dduals * per_dual))
        primal, dual = longest
        return tie(anchor, Direction(Iterate(dx, dy, dgaps, dduals), primal, dual, energy, closing))

    zero, zeros, anchor = jnp.zeros_like(gap), Iterate(*map(jnp.zeros_like, it)), floor > 0
    blank = Direction(zeros, zero, zero, zero, jnp.zeros_like(pairs.exists))
    way: Direction = lax.fori_loop(0, 2, solved, tie(anchor, blank))
    return way
