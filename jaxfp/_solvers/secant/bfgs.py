"""Symmetric matrices from a few of their products. `s` and y = H s hold one pair per row."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays.control import tie
from ..._arrays.rows import gram
from ..._arrays.vec import Vec

# A pair counts only if what it adds to the earlier ones is this many times their disagreement.
_MARGIN = 3.0


def block_bfgs(s: Vec, y: Vec) -> Callable[[Vec], Vec]:
    """The identity, except on the span of the steps, where it is what they measured.

    Unlike L-BFGS, which is true only to the last pair, this reproduces all of them at once, and
    so copes with far worse conditioning. The newest pair comes first.
    """
    stiff, spanned = _factor(jnp.stack([gram(s, y), gram(s, s)]), jnp.finfo(s.dtype).eps ** 0.5)
    y, s = y.rmv(stiff), s.rmv(spanned)
    return lambda d: d + y.rmv(y.mv(d)) - s.rmv(s.mv(d))


def _factor(grams: Array, least: float) -> Array:
    """For each matrix G of a stack, the triangular T with T G T' = 1 on the pairs that count.

    The first G is s y'. On a quadratic that is symmetric, so its asymmetry shows how stale
    a pair is. LAPACK would neither skip such pairs, nor shard.
    """
    index = jnp.arange(grams.shape[1])
    floor = least * jnp.abs(jnp.diagonal(grams, axis1=1, axis2=2))

    transposed = grams.swapaxes(1, 2)
    asymmetry = jnp.abs(grams - transposed)[0]

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gram, factor, error = state
        row, own = gram[:, k], factor[:, k]
        pivot = row[:, k, None]
        counts = (pivot[:, 0] > floor[:, k]).all() & (pivot[0, 0] > _MARGIN * error[k])
        part = jnp.where(counts & (index > k), row / pivot, 0)
        part = jnp.where((index == k) & ~counts, 1, part)  # a skipped pair clears its own row
        gram, factor = (
            gram - part[..., None] * row[:, None],
            factor - part[..., None] * own[:, None],
        )
        return gram, factor, error + jnp.abs(part[0]) * asymmetry[k]

    identity = jnp.zeros_like(grams) + jnp.eye(len(index), dtype=grams.dtype)
    start = tie(grams[0, 0, 0] > 0, ((grams + transposed) / 2, identity, jnp.zeros_like(floor[0])))
    gram, factor, _ = lax.fori_loop(0, len(index), eliminate, start)
    pivots = jnp.diagonal(gram, axis1=1, axis2=2)
    return factor * jnp.where(pivots > 0, lax.rsqrt(pivots), 0)[..., None]
