"""Keep the best point seen, and decide when and why a solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.control import select
from .._arrays.vec import Vec
from .._nlp import Point, Problem
from .._solution import RUNNING, Status
from .kkt import Verdict
from .start import Start

# Short steps in a row without progress before a solve is stalled. The residual of a quasi-Newton
# method falls less steadily.
_PATIENCE_SEPARABLE, _PATIENCE = 25, 60
_SHORT = 0.01
# A kink is located after this many steps in a row of at most this relative length.
_PINNED, _LOCATED = 6, 1e-6
# In restoration, only a violation that falls to this part of what it was is progress.
_RESTORED = 0.99


class Record(NamedTuple):
    """A point and its verdict, without the slopes."""

    x: Vec
    f: Array
    g: Array
    multiplier: Array
    residual: Array
    imbalance: Array
    scale: Array | None  # of each of several rows


class Monitor(NamedTuple):
    best: Record
    idle: Array  # steps since the last progress
    least_residual: Array
    f: Array  # at the last point
    g: Array
    landmark: Array  # g at the last progress
    seen_below: Array  # some point had g <= 0; with several rows, was feasible
    seen_above: Array
    horizon: Array  # beyond this, x has run away; 0 while x is

    @classmethod
    def blank(cls, problem: Problem) -> "Monitor":
        nan, no = jnp.array(jnp.nan, problem.start.dtype), jnp.asarray(False)
        each = jnp.full(np.shape(problem.equality), nan)
        best = Record(problem.start, nan, each, each, nan, each, each if problem.several else None)
        return cls(best, jnp.int32(0), nan, nan, each, each, no, no, jnp.zeros_like(nan))

    def observe(
        self,
        problem: Problem,
        start: Start,
        point: Point,
        verdict: Verdict,
        tol: Array,
        passed: Array,
        final: Array,
        step: Array,
        restoring: Array,
        pinned: Array,
    ) -> tuple["Monitor", Array]:
        """Take in a judged point, and return the status that it leads to.

        It has `passed` the whole verdict, or is `final` if the next step may yet pass it.
        """
        p, finite, best = problem.precision, point.finite, self.best
        margin, met = jnp.maximum(tol, p.tol), problem.violation(point.g) == 0
        imbalance = jnp.where(finite, verdict.imbalance, jnp.where(met, 0, jnp.inf))
        gap = problem.violation(imbalance).max()
        record = Record(
            point.x, point.f, point.g, verdict.multiplier, verdict.residual, imbalance, point.scale
        )

        if point.scale is not None and best.scale is not None:
            # No violation may be excused by a scale that it inflated.
            kept = jnp.where(restoring, jnp.fmin(point.scale, best.scale), point.scale)
            record = record._replace(scale=kept)
        better, clearly = _compare(problem, record, best, verdict, margin)
        given = jnp.isnan(best.imbalance).any()
        progress = (finite & clearly) | ~(verdict.residual >= 0.999 * self.least_residual) & finite
        now, before = (problem.total_violation(g, record.scale) for g in (point.g, self.g))
        progress |= (now < 0.9 * before) & (gap > margin**0.5)
        progress |= step > _SHORT
        if problem.several:
            least = problem.total_violation(self.landmark, record.scale)
            progress = jnp.where(restoring, finite & ~(now > _RESTORED * least), progress)
        largest = problem.absolute(point.x).max()
        horizon = jnp.where(largest > 0, jnp.maximum(largest, 1) / p.eps**2, 0)
        m = Monitor(
            best=select(given | passed | final | (finite & better), record, best),
            idle=jnp.where(progress, 0, self.idle + 1),
            least_residual=jnp.fmin(self.least_residual, verdict.residual),
            f=point.f,
            g=point.g,
            landmark=jnp.where(progress & finite, point.g, self.landmark),
            seen_below=self.seen_below | (gap <= margin if problem.several else point.g <= 0),
            seen_above=self.seen_above
            | (problem.several or (point.g >= 0) | (not problem.equality)),
            horizon=jnp.where((self.horizon == 0) & start.found, horizon, self.horizon),
        )

        stalled = m.idle > (_PATIENCE_SEPARABLE if problem.structure.separable else _PATIENCE)
        kink = (pinned >= _PINNED) | (stalled & (pinned > 0))
        never_met = (
            ~(m.seen_below & m.seen_above) & (problem.violation(m.best.imbalance) > margin).any()
        )
        escaped = largest > m.horizon
        spent = (verdict.cornered & (restoring | (not problem.several))) | (
            escaped & (verdict.resource < p.eps * problem.violation(point.g)).any()
        )
        falling = (escaped & (point.f <= jnp.minimum(m.best.f, self.f))) | jnp.isneginf(point.f)
        status = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, stalled),
            (Status.NONSMOOTH, kink & (verdict.residual > 30 * tol)),
            (Status.UNBOUNDED, (met | (jnp.abs(verdict.imbalance) <= margin)).all() & falling),
            (Status.INFEASIBLE, never_met & (stalled | (finite & spent))),
            (Status.SUCCESS, passed),
        ):
            status = jnp.where(ended & start.found, int(code), status)
        return m, status


def is_pinned(problem: Problem, old: Vec, new: Vec, tol: Array) -> Array:
    """Whether a step is shorter than a kink is worth locating to."""
    close = jnp.maximum(tol, _LOCATED)
    return ~(abs(new - old) > problem.magnitude(old) * close).any()


def reported_multiplier(problem: Problem, best: Record, status: Array, tol: Array) -> Array:
    """Zero for a slack row. Of several rows that cannot all hold, nonzero for those at fault."""
    p = problem.precision
    slack = (best.imbalance < -(jnp.maximum(tol, p.tol) ** 0.5)) & np.logical_not(problem.equality)
    mu = jnp.where(slack, 0, best.multiplier)
    if best.scale is None:
        return mu
    # The penalty is finite, so f leaves a trace of violation in rows that are not at fault.
    gap = problem.violation(best.g) / best.scale
    blame = jnp.where(gap * p.steep > 10 * gap.max(), jnp.sign(best.g) * gap / best.scale, 0)
    return jnp.where(status == Status.INFEASIBLE, blame, mu)


def _compare(
    problem: Problem, new: Record, old: Record, verdict: Verdict, margin: Array
) -> tuple[Array, Array]:
    """Whether a point is the best so far, and whether by more than rounding."""
    p = problem.precision
    new_ok, old_ok = ((problem.violation(r.imbalance) <= margin).all() for r in (new, old))
    g_doubt = jnp.minimum(jnp.abs(new.g - old.g), p.noise * verdict.resource)
    doubt = 4 * p.eps * jnp.abs(old.f) + (jnp.abs(new.multiplier) * g_doubt).sum()
    new_gap, old_gap = (problem.total_violation(r.g, new.scale) for r in (new, old))
    # Negated comparisons, so that any point beats a start whose values are NaN.
    cheaper, nearer = ~(new.f >= old.f - doubt), ~(new_gap >= old_gap * (1 - p.noise))
    clearly = jnp.where(old_ok, new_ok & cheaper, new_ok | nearer)
    tied = jnp.where(old_ok, new_ok & (new.f <= old.f + doubt), new_gap <= old_gap)
    return clearly | (tied & ~(new.residual > old.residual)), clearly
