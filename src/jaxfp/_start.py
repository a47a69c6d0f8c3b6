"""Turn any start into one with finite, informative slopes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _vec as v
from ._control import loop, select
from ._problem import Point, Problem
from ._vec import Vec

# Each try shrinks far more than the last, so a few cover ten orders of magnitude.
_TRIES = 5
# The step off a bound, as a part of the variable's fair share; and its growth if too short.
_NUDGE, _GROWTH = 0.01, 30.0
# A step that multiplies the violation by this much is taken back.
_WILD = 1e3


class Start(NamedTuple):
    point: Point
    nfev: Array
    again: Array


def rescue(problem: Problem, evaluate: Callable[[Vec], Point], given: Point) -> Start:
    """Move off a start that is not finite, or that is flat on a bound."""

    def hopeful(point: Point) -> Array:
        # NaN in the start is a mistake, and in the data of a linear g it spoils g everywhere.
        return ~v.isnan(point.x).any() & ~(jnp.isnan(point.g) & problem.structure.linear)

    def attempt(s: Start) -> Start:
        old = s.point
        new = evaluate(retreat(problem, old, s.nfev - 1))
        # With no scale to go by, the step off a bound may have been far too long.
        wild = (
            (problem.violation(new.g) > _WILD * jnp.abs(given.g))
            & (given.g != 0)
            & (s.nfev < _TRIES)
        )
        new = new._replace(gain=v.where(wild & ~v.equal(new.x, given.x), jnp.nan, new.gain))
        # A flat start was usable, so the point beside it must earn its place.
        gap = problem.violation(old.g)
        better = new.finite & jnp.where(gap > 0, problem.violation(new.g) < gap, new.f < old.f)
        point = select(old.finite & ~better, old, new)
        return Start(point, s.nfev + 1, ~point.finite & hopeful(point) & (s.nfev <= _TRIES))

    stuck = _flat(problem, given) & _on_bound(problem, given.x).any()
    again = problem.valid & hopeful(given) & (~given.finite | stuck)
    return loop(lambda s: s.again, attempt, Start(given, jnp.int32(1), again), again)


def _flat(problem: Problem, point: Point) -> Array:
    return (
        jnp.where(problem.violation(point.g) > 0, abs(point.price).max(), abs(point.gain).max())
        == 0
    )


def _on_bound(problem: Problem, x: Vec) -> Vec:
    return ((x <= problem.lower) | (x >= problem.upper)) & (problem.lower < problem.upper)


def retreat(problem: Problem, point: Point, tries: Array) -> Vec:
    """Where to try next: the variables to blame leave their bound, or else change their size."""
    x, lower, upper = point.x, problem.lower, problem.upper
    singular = ~point.finite_slopes
    blamed = singular | (~singular.any() & ~point.finite)
    visible = problem.precision.eps**0.5 * abs(x)  # a shorter step could be lost in rounding
    step = v.minimum(v.maximum(_NUDGE * problem.span(point), visible), _NUDGE * (upper - lower))
    off_bound = v.where(x <= lower, x + step, x - step)

    steep = v.equal(point.gain, jnp.inf) | v.equal(point.price, -jnp.inf)
    grows = steep & ((problem.start <= lower) | point.finite_slopes.any())
    grown = v.minimum(lower + (x - lower) * _GROWTH, x / 2 + upper / 2)
    empty = v.where(
        _on_bound(problem, problem.start), problem.start, v.clip(v.full_like(x, 0), lower, upper)
    )
    shrunk = empty + (x - empty) * 4.0 ** -(2.0 ** tries.astype(x.dtype))
    resized = v.where(grows, grown, v.where(blamed, shrunk, x))
    moved = v.where(_on_bound(problem, x) & (blamed | _flat(problem, point)), off_bound, resized)
    return v.clip(v.where(v.isnan(moved), empty, moved), lower, upper)
