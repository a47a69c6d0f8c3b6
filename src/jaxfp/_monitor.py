"""Keep the best point seen, and decide when and why a solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _vec as v
from ._control import select
from ._kkt import Verdict
from ._problem import Point, Problem
from ._solution import RUNNING, Status
from ._vec import Vec

# Short steps in a row that improve neither f nor the residual before a solve is stalled.
# The residual of a quasi-Newton method falls less steadily.
_PATIENCE_SEPARABLE, _PATIENCE = 25, 60
_SHORT = 0.01


class Record(NamedTuple):
    """A point and its verdict, without the slopes."""

    x: Vec
    f: Array
    g: Array
    multiplier: Array
    residual: Array
    imbalance: Array


class Monitor(NamedTuple):
    best: Record
    idle: Array
    least_residual: Array
    gap: Array  # the violation at the last point
    seen_below: Array  # some point had g <= 0
    seen_above: Array


class Rules(NamedTuple):
    """What stays fixed through a solve."""

    given: Point  # the user's start, which may have infinite slopes
    tol: Array
    horizon: Array  # beyond this, x has run away

    def start(self, problem: Problem) -> Monitor:
        given, no = self.given, jnp.asarray(False)
        inf = jnp.full_like(given.f, jnp.inf)
        imbalance = jnp.where(problem.violation(given.g) == 0, 0, inf)
        return Monitor(
            Record(given.x, given.f, given.g, inf * 0, inf, imbalance),
            jnp.int32(0),
            inf,
            inf,
            no,
            no,
        )

    def observe(
        self,
        problem: Problem,
        m: Monitor,
        point: Point,
        verdict: Verdict,
        trusted: Array,
        stride: Array,
    ) -> tuple[Monitor, Array]:
        """Take in a judged point, and return the status that it leads to."""
        p, finite = problem.precision, point.finite
        margin = jnp.maximum(self.tol, p.tol)
        record = Record(
            point.x, point.f, point.g, verdict.multiplier, verdict.residual, verdict.imbalance
        )
        worth = jnp.abs(verdict.multiplier) * (jnp.abs(point.g) + p.tol * verdict.resource)
        passed = (
            trusted
            & (verdict.residual <= self.tol)
            & ~undoes(problem, self.given, point.f, 2 * worth)
        )
        better, clearly = _compare(problem, record, m.best, verdict, margin)
        progress = (finite & clearly) | (verdict.residual < 0.999 * m.least_residual)
        gap = problem.violation(point.g)
        progress |= (gap < m.gap / 2) & (jnp.abs(verdict.imbalance) > margin**0.5)
        m = Monitor(
            best=select(passed | (finite & better), record, m.best),
            idle=jnp.where(progress | (stride > _SHORT), 0, m.idle + 1),
            least_residual=jnp.fmin(m.least_residual, verdict.residual),
            gap=gap,
            seen_below=m.seen_below | (point.g <= 0),
            seen_above=m.seen_above | (point.g >= 0) | (not problem.equality),
        )

        stalled = m.idle > (_PATIENCE_SEPARABLE if problem.structure.separable else _PATIENCE)
        never_met = ~(m.seen_below & m.seen_above) & (jnp.abs(m.best.imbalance) > margin)
        escaped = (abs(point.x) > self.horizon).any()
        spent = _cornered(problem, point) | (
            escaped & (verdict.resource < p.eps * jnp.abs(point.g))
        )
        feasible = (problem.violation(point.g) == 0) | (jnp.abs(verdict.imbalance) <= margin)
        status = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, stalled),
            (
                Status.UNBOUNDED,
                feasible & ((escaped & (point.f <= m.best.f)) | jnp.isneginf(point.f)),
            ),
            (Status.INFEASIBLE, never_met & (stalled | (finite & spent))),
            (Status.SUCCESS, passed),
        ):
            status = jnp.where(ended, int(code), status)
        return m, status


def undoes(problem: Problem, given: Point, f: Array, allowance: Array) -> Array:
    """Whether f is worse than at a feasible start, by more than rounding and the allowance."""
    doubt = problem.precision.noise * jnp.abs(f) + allowance
    return (problem.violation(given.g) == 0) & (f > given.f + doubt)


def _compare(
    problem: Problem, new: Record, old: Record, verdict: Verdict, margin: Array
) -> tuple[Array, Array]:
    """Whether a point is the best so far, and whether by more than rounding."""
    p = problem.precision
    new_ok, old_ok = (problem.violation(r.imbalance) <= margin for r in (new, old))
    g_doubt = jnp.minimum(jnp.abs(new.g - old.g), p.noise * verdict.resource)
    doubt = 4 * p.eps * jnp.abs(old.f) + jnp.abs(new.multiplier) * g_doubt
    new_gap, old_gap = problem.violation(new.g), problem.violation(old.g)
    # Negated comparisons, so that any point beats a start whose values are NaN.
    cheaper, nearer = ~(new.f >= old.f - doubt), ~(new_gap >= old_gap * (1 - p.noise))
    clearly = jnp.where(old_ok, new_ok & cheaper, new_ok | nearer)
    tied = jnp.where(old_ok, new_ok & (new.f <= old.f + doubt), new_gap <= old_gap)
    return clearly | (tied & (new.residual <= old.residual)), clearly


def _cornered(problem: Problem, point: Point) -> Array:
    """Whether every variable that g depends on sits on the bound that eases the violation."""
    pull = point.price * jnp.sign(point.g)
    return ~v.where(
        pull > 0, problem.can_fall(point.x), problem.can_rise(point.x) & (pull < 0)
    ).any()
