"""Block BFGS: a Hessian that reproduces all the recent secants at once.

It copes with far worse conditioning than L-BFGS, which is true only to the last one.
`s` and `y` hold one pair per row, newest first, in units where the diagonal is 1.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _vec as v
from .._control import tie
from .._vec import Vec

# A pair counts only if what it adds to the newer ones is this many times their disagreement.
_DOUBT = 3.0
# It is skipped if it mostly moved variables that are now on a bound.
_LEAST_PART = 1e-2


def hessian(s: Vec, y: Vec) -> Callable[[Vec], Vec]:
    """The identity, except on the span of the steps, where it is what they measured."""
    stiff, spanned = _factor(jnp.stack([_gram(s, y), _gram(s, s)]))
    y, s = _combine(stiff, y), _combine(spanned, s)
    return lambda d: d + _combine(_inner(y, d), y) - _combine(_inner(s, d), s)


def newton_along(s: Vec, y: Vec, free: Vec, normal: Vec, push: Vec) -> Vec:
    """The Newton step of the free variables along the constraint, blind to their bounds."""
    whole = _squares(s)
    s, y = v.where(free, s, 0), v.where(free, y, 0)
    across = _inner(s, normal)
    good = _squares(s) - across**2 > _LEAST_PART * whole
    curvatures = _gram(s, y) - across[:, None] * _inner(y, normal)
    factor = _factor(jnp.where(good & good[:, None], curvatures, 0)[None])[0]

    def solve(rhs: Array) -> Array:
        return (factor * (factor * rhs).sum(1, keepdims=True)).sum(0)

    weights = solve(_inner(s, push))
    rest = along(push - _combine(weights, y), normal)
    return along(rest + _combine(weights - solve(_inner(y, rest)), s), normal)


def unit(a: Vec) -> Vec:
    norm = jnp.sqrt((a * a).sum())
    return v.where(norm > 0, a / norm, 0)


def along(a: Vec, normal: Vec) -> Vec:
    """`a` without its part along a unit normal, which is the multiplier's business."""
    return a - normal * (normal * a).sum()


def _factor(grams: Array) -> Array:
    """For each matrix G of a stack, the triangular T with T G T' = 1 on the pairs that count.

    The first G is s y'. On a quadratic that is symmetric, so its asymmetry shows how stale
    a pair is. LAPACK would neither skip such pairs, nor shard.
    """
    index = jnp.arange(grams.shape[1])
    floor = jnp.finfo(grams.dtype).eps ** 0.5 * jnp.abs(jnp.diagonal(grams, axis1=1, axis2=2))

    transposed = grams.swapaxes(1, 2)
    asymmetry = jnp.abs(grams - transposed)[0]

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gram, factor, error = state
        row, own = gram[:, k], factor[:, k]
        pivot = row[:, k, None]
        counts = (pivot[:, 0] > floor[:, k]).all() & (pivot[0, 0] > _DOUBT * error[k])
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


def _squares(rows: Vec) -> Array:
    return _total(v.lift(lambda a: jnp.sum(a * a, tuple(range(1, a.ndim))))(rows))


def _inner(rows: Vec, a: Vec) -> Array:
    return _total(v.lift(lambda r, b: _dot(r, b, range(1, r.ndim), range(b.ndim)))(rows, a))


def _gram(rows: Vec, others: Vec) -> Array:
    return _total(v.lift(lambda a, b: _dot(a, b, *[range(1, a.ndim)] * 2))(rows, others))


def _combine(weights: Array, rows: Vec) -> Vec:
    """The weighted sum of the rows; or one such sum for each row of weights."""
    return v.lift(lambda a: _dot(weights, a, range(weights.ndim)[-1:], range(1)))(rows)


def _total(parts: Vec) -> Array:
    return functools.reduce(jnp.add, parts.blocks)


def _dot(a: Array, b: Array, left: range, right: range) -> Array:
    sharding = jax.typeof(a).sharding
    # Explicit axes must be told where a sum over a sharded axis goes.
    out = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    # The highest precision keeps float32 off a GPU's reduced-precision matrix units.
    axes = (tuple(left), tuple(right)), ((), ())
    return lax.dot_general(a, b, axes, lax.Precision.HIGHEST, out_sharding=out)
