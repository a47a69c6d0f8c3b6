"""Keep the best point seen, and decide when and why a solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._methods.base import Step
from ..._nlp import Problem
from ..._solution import RUNNING, Status
from ..._verdict.best import Record
from . import rows
from .arrival import Arrival
from .curvature import Confirmation, Judged
from .start import Start

# Short steps in a row without progress before a solve is stalled. The residual of a quasi-Newton
# method falls less steadily than that of separable secants.
_PATIENCE_SEPARABLE, _PATIENCE = 25, 60
_SHORT = 0.01
# A kink is located after this many steps in a row of at most this relative length.
_PINNED, _LOCATED = 6, 1e-6
# In restoration, only a violation that falls to this part of what it was is progress.
_RESTORED = 0.99


class Monitor(NamedTuple):
    best: Record
    idle: Array  # steps since the last progress
    least_residual: Array
    f: Array  # at the last point
    g: Array
    landmark: Array  # g at the last progress
    sides: tuple[Array, Array]  # see `rows.One.sides`
    horizon: Array  # beyond this, x has run away; 0 while x is

    @classmethod
    def blank(cls, problem: Problem) -> "Monitor":
        best, no = Record.blank(problem), jnp.asarray(False)
        zero = jnp.zeros_like(best.f)
        return cls(best, jnp.int32(0), best.f, best.f, best.g, best.g, (no, no), zero)

    def afresh(self, restarting: Array) -> "Monitor":
        return self._replace(least_residual=jnp.where(restarting, jnp.inf, self.least_residual))

    def observe(
        self,
        problem: Problem,
        start: Start,
        now: Judged,
        confirmed: Confirmation,
        arrival: Arrival,
        tol: Array,
    ) -> tuple["Monitor", Array]:
        """Take in a judged point, and return the status that it leads to."""
        p, point, verdict = problem.precision, now.point, now.verdict
        self = self._replace(
            least_residual=jnp.where(now.seen.rescaled, jnp.inf, self.least_residual)
        )
        margin = jnp.maximum(tol, p.tol)
        record = Record.of(problem, point, verdict).deflated(self.best, arrival.restoring)
        better, clearly = record.beats(problem, self.best, verdict.resource, margin)
        kept = self.best.is_blank | confirmed.success | confirmed.final | (point.finite & better)
        progress = self._progress(problem, record, point.finite, clearly, arrival, margin)
        largest = problem.sizes.absolute(point.x).max()
        horizon = jnp.where(largest > 0, jnp.maximum(largest, 1) / p.eps**2, 0)
        below, above = rows.of(problem).sides(record, margin)
        new = Monitor(
            best=select(kept, record, self.best),
            idle=jnp.where(progress, 0, self.idle + 1),
            least_residual=jnp.fmin(self.least_residual, verdict.residual),
            f=point.f,
            g=point.g,
            landmark=jnp.where(progress & point.finite, point.g, self.landmark),
            sides=(self.sides[0] | below, self.sides[1] | above),
            horizon=jnp.where((self.horizon == 0) & start.found, horizon, self.horizon),
        )
        status = new._failure(problem, now, largest > new.horizon, self.f, arrival.pinned, tol)
        status = jnp.where(confirmed.success, int(Status.SUCCESS), status)
        return new, jnp.where(start.found, status, RUNNING)

    def _progress(
        self,
        problem: Problem,
        record: Record,
        finite: Array,
        clearly_better: Array,
        arrival: Arrival,
        margin: Array,
    ) -> Array:
        now, before, least = (
            problem.rows.total_violation(g, record.scale) for g in (record.g, self.g, self.landmark)
        )
        gap = problem.rows.violation(record.imbalance).max()
        progress = finite & (clearly_better | ~(record.residual >= 0.999 * self.least_residual))
        progress |= ((now < 0.9 * before) & (gap > margin**0.5)) | (arrival.length > _SHORT)
        return jnp.where(arrival.restoring, finite & ~(now > _RESTORED * least), progress)

    def _failure(
        self,
        problem: Problem,
        now: Judged,
        escaped: Array,
        last_f: Array,
        pinned: Array,
        tol: Array,
    ) -> Array:
        p, point, verdict = problem.precision, now.point, now.verdict
        margin, violation = jnp.maximum(tol, p.tol), problem.rows.violation(point.g)
        stalled = self.idle > (_PATIENCE_SEPARABLE if problem.structure.separable else _PATIENCE)
        kink = (pinned >= _PINNED) | (stalled & (pinned > 0))
        never_met = ~(self.sides[0] & self.sides[1]) & ~self.best.is_feasible(problem, margin)
        spent = now.cornered | (escaped & (verdict.resource < p.eps * violation).any())
        falling = (escaped & (point.f <= jnp.minimum(self.best.f, last_f))) | jnp.isneginf(point.f)
        met = ((violation == 0) | (jnp.abs(verdict.imbalance) <= margin)).all()
        status = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, stalled),
            (Status.NONSMOOTH, kink & (verdict.residual > 30 * tol)),
            (Status.UNBOUNDED, met & falling),
            (Status.INFEASIBLE, never_met & (stalled | (point.finite & spent))),
        ):
            status = jnp.where(ended, int(code), status)
        return status


def pinned_after(problem: Problem, pinned: Array, x: Vec, step: Step, tol: Array) -> Array:
    """Count the steps in a row, at a kink, that are shorter than it is worth locating to."""
    if not problem.structure.hides_kinks:
        return pinned
    long = (abs(step.x - x) > problem.sizes.magnitude(x) * jnp.maximum(tol, _LOCATED)).any()
    return jnp.where(~long & (step.kinked | (pinned > 0)), pinned + 1, 0)
