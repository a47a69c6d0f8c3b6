"""The size of each row of a coupled Hessian, from a few products at each point.

One has the scale of the next move, and gives the model its diagonal. Its signs may cancel in some
row, so it is joined to those before it. The others have the scale of the KKT test, which takes the
larger of two. Only a short step is likely to pass that test, so a long one saves the second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import loop, select
from ..._arrays.random import random_signs
from ..._arrays.vec import Vec
from ..._linalg.basis import orthonormal
from ..._nlp import Curvature, Point, Problem
from ..general.arrival import Arrival

# The earlier products count for up to this many, and for at most this many times the new one.
_MEMORY, _STALE = 3, 300.0
_SHORT = 1e-3


class Probes(NamedTuple):
    """The changes in the slopes of f, and of g if it is one curved row."""

    mean: tuple[Vec, ...]  # over moves as long as the next

    @classmethod
    def blank(cls, problem: Problem) -> "Probes":
        curved = not problem.structure.linear and not problem.blank_rows().ndim
        return cls((v.full_like(problem.start, 0),) * (1 + curved))


class RowSizes(NamedTuple):
    for_model: Curvature
    for_test: Curvature
    infinite: Vec  # the variables on a bound whose rows are
    probes: Probes
    products: Array


def measured(
    problem: Problem,
    point: Point,
    products: Callable[[Vec], tuple[Vec, Vec | None]],
    arrival: Arrival,
    length: Vec,
    old: Probes,
    count: Array,
) -> RowSizes:
    x, along = point.x, _along_rows(problem, point, arrival.mu, length)
    size = v.where(problem.box.free(x), problem.sizes.size(x), 0)
    # The signs of the slopes do not cancel where the slopes are only the rounding of x.
    downhill = v.sign(point.descent(arrival.mu))
    far = along(random_signs(x, 2 * count + 1)) * length
    total = jnp.where(arrival.length > _SHORT, jnp.int32(2), jnp.int32(3))

    # One at a time, since on a CPU a matrix product with two columns costs five with one.
    def take(state: tuple[Array, list[Vec], list[Vec]]) -> tuple[Array, list[Vec], list[Vec]]:
        k, wide, largest = state
        near = v.where(k == 1, downhill, random_signs(x, jnp.int32(0))) * size
        new = [a for a in products(v.where(k == 0, far, near)) if a is not None]
        pairs = zip(map(Vec.or_zero, new), largest, strict=True)
        larger = [v.where(abs(a) > abs(b), a, b) for a, b in pairs]
        return k + 1, *select(k == 0, (new, largest), (wide, larger))

    zeros = [v.full_like(x, 0)] * len(old.mean)
    _, wide, largest = loop(lambda s: s[0] < total, take, (jnp.int32(0), zeros, zeros), total > 0)
    infinite = problem.box.on_bound(x) & ~v.isfinite(sum(wide[1:], wide[0]))
    wide = [(a * length).or_zero() for a in wide]
    # The projection alone would spread one stiff variable's change over all the others.
    wide = [v.minimum(abs(a), abs(along(a))) for a in wide]

    mean = [_joined(a, b, length, count) for a, b in zip(wide, old.mean, strict=True)]
    sizes = _per_unit(mean, length), _per_unit(largest, size)
    return RowSizes(*sizes, infinite, Probes(tuple(mean)), total)


def _along_rows(problem: Problem, point: Point, mu: Array, length: Vec) -> Callable[[Vec], Vec]:
    """No step crosses the linear rows that bind, so the curvature across them must not count.

    Where the variables are much alike, as assets are, it can be a thousand times any other.
    """
    if not problem.structure.linear:  # steps do cross a curved row, to come back to it
        return lambda u: u
    weights = jnp.where((mu != 0).any(), mu, jnp.asarray(problem.rows.equality, mu.dtype))
    return orthonormal((point.jac.rmv(weights) * length).or_zero()).without


def _joined(work: Vec, old: Vec, length: Vec, count: Array) -> Vec:
    """The new product sets the overall size, which a step may change by any factor."""
    new = (work / length).or_zero()
    old = (old * (work.sum() / v.dot(old, length))).or_zero()
    weight = jnp.minimum(count, _MEMORY).astype(length.dtype)
    old = v.where(old > 0, v.minimum(old, new * _STALE), new)
    return (new + old * weight) * (1 / (1 + weight))


def _per_unit(changes: list[Vec], length: Vec) -> Curvature:
    of_f, *of_g = ((a / length).or_zero() for a in changes)
    return Curvature(of_f, of_g[0] if of_g else None, None)
