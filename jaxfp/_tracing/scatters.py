"""Privatise the scatters that put very many numbers into few places, as a sum by group does.

A GPU makes each update atomically, so that those of one place wait for each other. Here neighbours
go to different copies of the result, which are then reduced.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

# The operation, its reduction and its identity.
_SCATTERS: dict[str, tuple[Callable[..., Array], Callable[..., Array], float]] = {
    "scatter-add": (lax.add, jnp.sum, 0.0),
    "scatter-max": (lax.max, jnp.max, -math.inf),
    "scatter-min": (lax.min, jnp.min, math.inf),
}
# The copies have about so many places in all. Fewer updates than the second number need none.
_PLACES, _UPDATES = 2**13, 2**16


def copies(eqn: core.JaxprEqn) -> int:
    """How many are worth making. Below two, the equation is best left alone."""
    if eqn.primitive.name not in _SCATTERS:
        return 0
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    (operand, _, updates), placed = avals, not all(a.sharding.mesh.empty for a in avals)
    if placed or not jnp.issubdtype(operand.dtype, jnp.floating) or updates.size < _UPDATES:
        return 0
    return int(_PLACES // max(operand.size, 1))


def privatised(eqn: core.JaxprEqn, operand: Array, indices: Array, updates: Array) -> Array:
    (combine, reduce, identity), count = _SCATTERS[eqn.primitive.name], copies(eqn)
    old, shape = eqn.params["dimension_numbers"], (*indices.shape[:-1], 1)

    def shifted(axes: Any) -> tuple[int, ...]:
        return tuple(axis + 1 for axis in axes)

    new = old._replace(
        inserted_window_dims=(0, *shifted(old.inserted_window_dims)),
        scatter_dims_to_operand_dims=(0, *shifted(old.scatter_dims_to_operand_dims)),
        operand_batching_dims=shifted(old.operand_batching_dims),
    )
    copy = lax.broadcasted_iota(jnp.uint32, shape, int(np.argmax(shape))) % np.uint32(count)
    wide = jnp.promote_types(indices.dtype, jnp.int32)
    indices = jnp.concatenate([copy.astype(wide), indices.astype(wide)], -1)
    blank = jnp.full((count, *operand.shape), identity, operand.dtype)
    params = eqn.params | {"dimension_numbers": new, "indices_are_sorted": False}
    return combine(operand, reduce(eqn.primitive.bind(blank, indices, updates, **params), axis=0))
