"""The size of each row of a coupled Hessian, from two products at each point.

One has the scale of the next move, and gives the model its diagonal. The other has the scale of
the KKT test. The signs of either may cancel in some row, so each is joined to those before it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.basis import orthonormal
from ..._arrays.linear import random_signs
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem
from .arrival import Arrival

PRODUCTS = 2
# The earlier products count for up to this many, and for at most this many times the new one.
_MEMORY, _STALE = 3, 300.0
# The KKT test keeps the last product only over a step that is shorter than this.
_SHORT = 1e-3


class Probes(NamedTuple):
    """The changes in the slopes of f, and of g if it is one curved row."""

    mean: tuple[Vec, ...]  # over moves as long as the next
    last: tuple[Vec, ...]  # over moves as long as the free variables
    mu: Array | None  # of several curved rows, whose curvature is joined to f's

    @classmethod
    def blank(cls, problem: Problem) -> "Probes":
        mu, curved = problem.blank_rows(), not problem.structure.linear
        zeros = (v.full_like(problem.start, 0),) * (1 + (curved and not mu.ndim))
        return cls(zeros, zeros, mu if curved and mu.ndim else None)


class RowSizes(NamedTuple):
    for_model: Curvature
    for_test: Curvature
    infinite: Vec  # the variables on a bound whose rows are
    probes: Probes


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
    signs = v.where(count % 2 == 0, v.sign(point.descent(arrival.mu)), random_signs(x, 2 * count))
    far, near = along(random_signs(x, 2 * count + 1)) * length, signs * size

    # One at a time, since on a CPU a matrix product with two columns costs five with one.
    both = jax.lax.map(lambda first: products(v.where(first, far, near)), jnp.array([True, False]))
    both = [a for a in both if a is not None]
    wide, last = ([v.lift(lambda a, k=k: a[k])(a) for a in both] for k in (0, 1))
    infinite = problem.box.on_bound(x) & ~v.isfinite(sum(wide[1:], wide[0]))
    wide, last = [(a * length).or_zero() for a in wide], [a.or_zero() for a in last]
    # The projection alone would spread one stiff variable's change over all the others.
    wide = [v.minimum(abs(a), abs(along(a))) for a in wide]

    mean = [_joined(a, b, length, count) for a, b in zip(wide, old.mean, strict=True)]
    # Where f or g branches, the curvature can jump within the shortest step.
    same = (arrival.length < _SHORT) & (not problem.structure.piecewise)
    kept = _still_valid(old, arrival.mu)
    largest = [v.where((abs(b) > abs(a)) & same, b, a) for a, b in zip(last, kept, strict=True)]
    probes = Probes(tuple(mean), tuple(last), None if old.mu is None else arrival.mu)
    return RowSizes(_per_unit(mean, length), _per_unit(largest, size), infinite, probes)


def _still_valid(old: Probes, mu: Array) -> tuple[Vec, ...]:
    """The multipliers can fall by any factor while x stands still, and their curvature too."""
    if old.mu is None:
        return old.last
    fall = jnp.fmin(jnp.abs(mu / old.mu), 1).min()
    return tuple(a * fall for a in old.last)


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
