"""From a continuous allocation to whole numbers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.program import is_concrete
from . import _data, _shapes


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
    given = {"x": x, "cost": cost, "lower": lower, "upper": upper}
    data = _data.converted(given, _fields, {})[0]
    data |= _shapes.fitted(data, _fields(data), {})[0]
    data["lower"] = -jnp.inf if lower is None else data["lower"]
    data["upper"] = jnp.inf if upper is None else data["upper"]
    x = jnp.asarray(data["x"])
    shape, dtype = x.shape, x.dtype
    x, cost, low, high = (
        jnp.broadcast_to(jnp.asarray(data[name], dtype), shape).ravel() for name in given
    )
    low, high, eps = jnp.ceil(low), jnp.floor(high), jnp.finfo(dtype).eps
    whole = jnp.clip(jnp.floor(x), low, high)
    # Neither rounding in the sums nor a solver's tolerance may cost a whole unit.
    rounding = 8 * eps * jnp.sum(jnp.abs(cost * x))
    slack = jnp.minimum(rounding, cost.min() / 4)
    if budget is None:
        left = jnp.sum(cost * (x - whole)) + jnp.maximum(slack, 1e-6 * cost.min())
    else:
        left = _remainder(budget, cost * whole) + slack
    # From here on all is relative to `whole`, to which a float may be too coarse to add 1.
    low, high, x = low - whole, high - whole, x - whole

    def give_back(left: Array, j: Array) -> tuple[Array, Array]:
        units = jnp.clip(jnp.ceil(-left / cost[j]), 0, -low[j])
        return left + units * cost[j], units

    def round_up(left: Array, j: Array) -> tuple[Array, Array]:
        fits = (cost[j] <= left) & (change[j] < high[j]) & (change[j] < x[j])
        return left - fits * cost[j], fits.astype(dtype)

    def hand_on(owed: Array, j: Array) -> tuple[Array, Array]:
        units = jnp.clip(jnp.floor(owed / cost[j]), 0, high[j] - change[j])
        return owed - units * cost[j], units

    order = jnp.argsort(-x)
    left, returned = lax.scan(give_back, left.astype(dtype), order, reverse=True)
    change = jnp.zeros_like(x).at[order].add(-returned)
    possible = (left >= 0) & jnp.all((low <= high) & jnp.isfinite(x) & (cost > 0))
    possible &= jnp.all(jnp.abs(whole) < float(jnp.iinfo(jnp.result_type(int)).max))
    left, added = lax.scan(round_up, left, order)
    change = change.at[order].add(added)
    # What x spent but fractional upper bounds keep from being rounded up, or its floats have lost.
    owed = jnp.minimum(left, jnp.sum(cost * (x - change)) + cost.min() / 4) * jnp.any(x > high)
    order = jnp.where(left <= rounding, jnp.argsort(-jnp.abs(whole)), order)
    owed = jnp.where(left <= rounding, left, owed)
    change = change.at[order].add(lax.scan(hand_on, owed, order)[1])
    if not isinstance(possible, jax.core.Tracer) and not possible:
        raise ValueError(
            "No whole numbers fit: x must be finite and within JAX's integers, costs must be "
            "positive, each pair of bounds must hold an integer, and the budget must cover the "
            "lower bounds rounded up."
        )
    rounded = (whole.astype(int) + change.astype(int)).reshape(shape)
    return jnp.where(possible, rounded, jnp.iinfo(rounded.dtype).min)


def _fields(data: Mapping[str, Any]) -> _shapes.Fields:
    return _shapes.per_variable(data, "entries", "x", "cost", optional=("lower", "upper"))


def _remainder(budget: Any, terms: Array) -> Array:
    """budget - sum(terms), exact for whole numbers even where their sum is too long for a float."""
    dtype = terms.dtype
    if isinstance(budget, Array) and not is_concrete(budget):
        head = budget.astype(dtype)
        tail = (budget - head.astype(budget.dtype)).astype(dtype)
    else:
        exact = float(np.asarray(budget).item())
        head, tail = jnp.asarray([exact, exact - float(dtype.type(exact))], dtype)
    # Multiples of this power of two add up without rounding, and what they leave is small.
    unit = jnp.ldexp(4 * jnp.finfo(dtype).eps, jnp.frexp(jnp.sum(jnp.abs(terms)) + 1)[1])
    coarse = jnp.round(terms / unit) * unit
    return (head - coarse.sum()) - (terms - coarse).sum() + jnp.where(jnp.isfinite(tail), tail, 0)
