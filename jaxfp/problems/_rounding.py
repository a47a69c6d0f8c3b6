"""From a continuous allocation to whole numbers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def round_allocation(
    x: Any, budget: Any = None, *, cost: Any = 1.0, lower: Any = 0.0, upper: Any = jnp.inf
) -> Array:
    """Round `x` to whole numbers within the bounds, with sum(cost x) at most `budget`.

    Every entry is rounded down; then, largest remainder first, each is rounded up if
    the budget still allows. With unit costs the total is kept exactly. Where a
    fractional bound gets in the way, other entries give back or take on whole units.

    Args:
        x: The allocation, of any shape.
        budget: By default, what `x` itself costs.
        cost: The positive price of one unit of each entry.
        lower: Bounds, as in `minimize`.
        upper: Likewise.

    Returns:
        An integer array shaped like `x`.

    Raises:
        ValueError: If the input is not finite, or no whole numbers fit the bounds and
            the budget. Under `jit` and `vmap`, where nothing can be raised, every
            entry of such a lane is the most negative integer.

    Example:
        >>> print(round_allocation(jnp.array([3.5, 3.3, 3.2]), 10))
        [4 3 3]
    """
    x = jnp.asarray(x)
    shape, dtype = x.shape, jnp.result_type(x, 1.0)
    x, cost, low, high = (
        jnp.broadcast_to(jnp.asarray(a, dtype), shape).ravel() for a in (x, cost, lower, upper)
    )
    low, high, eps = jnp.ceil(low), jnp.floor(high), jnp.finfo(dtype).eps
    whole = jnp.clip(jnp.floor(x), low, high)
    # Neither rounding in the sums nor a solver's tolerance may cost a whole unit.
    slack = jnp.minimum(8 * eps * jnp.sum(jnp.abs(cost * x)), cost.min() / 4)
    if budget is None:
        left = jnp.sum(cost * (x - whole)) + jnp.maximum(slack, 1e-6 * cost.min())
    else:
        left = budget - jnp.sum(cost * whole) + slack

    def give_back(left: Array, j: Array) -> tuple[Array, Array]:
        units = jnp.clip(jnp.ceil(-left / cost[j]), 0, whole[j] - low[j])
        return left + units * cost[j], units

    def round_up(left: Array, j: Array) -> tuple[Array, Array]:
        fits = (cost[j] <= left) & (whole[j] < high[j]) & (whole[j] < x[j])
        return left - fits * cost[j], fits.astype(dtype)

    def hand_on(owed: Array, j: Array) -> tuple[Array, Array]:
        units = jnp.clip(jnp.floor(owed / cost[j]), 0, high[j] - whole[j])
        return owed - units * cost[j], units

    order = jnp.argsort(whole - x)
    left, returned = lax.scan(give_back, left.astype(dtype), order, reverse=True)
    whole = whole.at[order].add(-returned)
    possible = (left >= 0) & jnp.all((low <= high) & jnp.isfinite(x) & (cost > 0))
    left, added = lax.scan(round_up, left, order)
    whole = whole.at[order].add(added)
    # What x spent but fractional upper bounds keep from being rounded up.
    owed = jnp.minimum(left, jnp.sum(cost * (x - whole)) + cost.min() / 4)
    whole = whole.at[order].add(lax.scan(hand_on, owed * jnp.any(x > high), order)[1])
    if not isinstance(possible, jax.core.Tracer) and not possible:
        raise ValueError(
            "No whole numbers fit: x must be finite and costs positive, each pair of bounds must "
            "hold an integer, and the budget must cover the lower bounds rounded up."
        )
    rounded = whole.astype(int).reshape(shape)
    return jnp.where(possible, rounded, jnp.iinfo(rounded.dtype).min)
