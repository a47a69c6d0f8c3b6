"""Newton's method on a face of the box and the rows: the primal-dual active-set method.

A variable on its bound and the multiplier of a slack row are held by a huge diagonal. The trifle
that they still move is a multiple of their multiplier or their violation, which updates the face.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.precision import Precision
from .iterate import Iterate, Pairs
from .scales import Scales

# A multiplier that one step shrinks to this part is on its way to zero, which rounding would miss.
_COLLAPSED = 1e-6
# The rounding of a step, as a multiple of that of a function.
_NOISE = 100
# A step that is worth this many times the whole Lagrangian shows that the face is wrong.
_WILD = 10.0


class Face(NamedTuple):
    x: Array
    y: Array
    binds: Array  # see `Pairs`

    @classmethod
    def of(cls, pairs: Pairs, x: Array, y: Array, binds: Array) -> "Face":
        lower, upper, rows = pairs.split(binds)
        x = jnp.where(lower, pairs.lower, jnp.where(upper, pairs.upper, x))
        return cls(x, jnp.where(rows | pairs.equality, y, 0), binds)


def weights(pairs: Pairs, binds: Array, scales: Scales) -> tuple[Array, Array]:
    """What the diagonal of the KKT matrix takes in place of the barrier's terms."""
    lower, upper, rows = pairs.split(binds)
    held = jnp.where(lower | upper, scales.held * scales.stiffness, 0)
    return held, jnp.where(rows | pairs.equality, 0, scales.held * scales.rows / scales.price)


def is_wild(change: Iterate, scales: Scales) -> Array:
    worth = (abs(change.x) * scales.slopes).sum() + (abs(change.y) * scales.rows).sum()
    return worth > _WILD * scales.worth


def pivots(pairs: Pairs, old: Face, new: Face, change: Iterate, scales: Scales) -> Array:
    """Whether a variable leaves its bound with too little curvature to stop it, as in an LP."""
    lower, upper, _ = pairs.split(old.binds & ~new.binds)
    return ((lower | upper) & (abs(_descent(change, scales)) > scales.bend * scales.size)).any()


def _descent(change: Iterate, scales: Scales) -> Array:
    """Minus the Lagrangian's slope in a variable that is held, from the trifle that it moves."""
    return change.x * scales.held * scales.stiffness


def moved(pairs: Pairs, face: Face, change: Iterate, scales: Scales, unit: Array) -> Face:
    (lower, upper, rows), noise = pairs.split(face.binds), _NOISE * Precision.of(face.x.dtype).noise
    x, y, dy = face.x + change.x, face.y + change.y, change.y / scales.price
    pull = _descent(change, scales) / scales.slopes
    below, above = (pairs.lower - x) / scales.size, (x - pairs.upper) / scales.size
    least = jnp.minimum(unit, abs(x).max()) * (noise / _NOISE)
    # A degenerate variable that rounding takes past its bound stays free, or the faces would cycle.
    past = jnp.maximum(_NOISE * least / scales.size, noise)
    binds = pairs.join(
        jnp.where(lower, ~(pull > noise), ~upper & (below > past)),
        jnp.where(upper, ~(pull < -noise), ~lower & (above > past)),
        jnp.where(rows, y >= -noise * scales.price, dy * scales.held > noise),
        False,
    )
    near = jnp.maximum(least / scales.size, noise)
    x = jnp.where(upper | (above > -near), pairs.upper, x)
    x = jnp.where(lower | (~upper & (below > -near)), pairs.lower, x)
    least = jnp.maximum(_COLLAPSED * abs(dy), noise) * scales.price
    kept = jnp.where(pairs.equality, abs(y), jnp.where(rows, y, 0)) > least
    return Face(jnp.clip(x, pairs.lower, pairs.upper), jnp.where(kept, y, 0), binds)
