"""Keep the best point seen, and decide when and why a solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import select, stored, when
from ..._arrays.vec import Vec
from ..._certificate import farkas, ray
from ..._certificate.best import Record
from ..._nlp import Problem
from ..._solution import RUNNING, Status
from ..refusals import Refusals
from . import rows
from .arrival import Arrival
from .curvature import Judged
from .method import Step
from .start import Start

# Short steps in a row without progress before a solve is stalled. The residual of a quasi-Newton
# method falls less steadily than that of separable secants.
_PATIENCE_SEPARABLE, _PATIENCE = 25, 60
_SHORT = 0.01
# A kink is located after this many steps in a row of at most this relative length.
_PINNED, _LOCATED = 6, 1e-6
# In restoration, only a violation that falls to this part of what it was is progress.
_RESTORED = 0.99
# After so many steps of it without progress, a proof of conflict is sought.
_IN_VAIN = 5


class Finding(NamedTuple):
    status: Array
    escapes: Array  # the solve starts anew beside the point
    again: Array  # or from it


class Monitor(NamedTuple):
    best: Record
    idle: Array  # steps since the last progress
    least_residual: Array
    f: Array  # at the last point
    g: Array
    landmark: Array  # g at the last progress
    horizon: Array  # beyond this, x has run away; 0 while x is
    feasible: Array  # some point has met the rows
    refusals: Refusals
    stalled: Array  # once already

    @classmethod
    def blank(cls, problem: Problem) -> "Monitor":
        best = Record.blank(problem)
        zero, no, refusals = jnp.zeros_like(best.f), jnp.asarray(False), Refusals.blank(problem)
        return cls(best, jnp.int32(0), best.f, best.f, best.g, best.g, zero, no, refusals, no)

    def afresh(self, restarting: Array) -> "Monitor":
        return self._replace(least_residual=jnp.where(restarting, jnp.inf, self.least_residual))

    def observe(
        self,
        problem: Problem,
        start: Start,
        now: Judged,
        offered: Array,
        arrival: Arrival,
        tol: Array,
    ) -> tuple["Monitor", Finding]:
        """Take in a judged point, which may be `offered` as the answer."""
        p, point, verdict = problem.precision, now.point, now.certificate.verdict
        self = self.afresh(jnp.asarray(now.seen.rescaled))
        margin, success = jnp.maximum(tol, p.tol), now.certificate.success & offered
        record = Record.of(problem, point, verdict)
        better, clearly = record.beats(problem, self.best, verdict.row_scale, margin)
        kept = stored(self.best.is_blank | success | (point.finite & better))
        progress = stored(self._progress(problem, record, point.finite, clearly, arrival))
        largest, is_step = problem.sizes.absolute(point.x).max(), jnp.logical_not(now.seen.is_probe)
        rows_at = point.x, point.g, point.jac, problem.row_scale(point)
        new = self._replace(
            best=select(kept, record, self.best),
            idle=jnp.where(progress, 0, self.idle + is_step),
            least_residual=jnp.fmin(self.least_residual, verdict.residual),
            f=point.f,
            g=point.g,
            landmark=jnp.where(progress & point.finite, point.g, self.landmark),
            horizon=ray.horizon(problem, self.horizon, largest, start.found),
            feasible=ray.is_feasible(problem, self.feasible, *rows_at, self.horizon),
        )
        stalled = new.idle > (_PATIENCE_SEPARABLE if problem.structure.separable else _PATIENCE)
        status = new._failure(problem, now, stalled, largest > new.horizon, self.f, arrival, tol)
        refusals, status, escapes = self.refusals.after(problem, point, now.certificate, status)
        status = jnp.where(success, int(Status.SUCCESS), status)
        # The first stall may be the fault of a stale model, or of move limits that have collapsed.
        again = stalled & (status == Status.STALLED) & ~self.stalled & point.finite
        idle, status = jnp.where(again, 0, new.idle), jnp.where(again, RUNNING, status)
        new = new._replace(idle=idle, refusals=refusals, stalled=self.stalled | again)
        return new, Finding(jnp.where(start.found, status, RUNNING), escapes, again)

    def _progress(
        self,
        problem: Problem,
        record: Record,
        finite: Array,
        clearly_better: Array,
        arrival: Arrival,
    ) -> Array:
        now, least = (
            problem.rows.total_violation(g, record.scale) for g in (record.g, self.landmark)
        )
        progress = finite & (clearly_better | ~(record.residual >= 0.999 * self.least_residual))
        progress |= arrival.length > _SHORT
        return jnp.where(arrival.restoring, finite & ~(now > _RESTORED * least), progress)

    def _failure(
        self,
        problem: Problem,
        now: Judged,
        stalled: Array,
        escaped: Array,
        last_f: Array,
        arrival: Arrival,
        tol: Array,
    ) -> Array:
        point, verdict, rules = now.point, now.certificate.verdict, rows.of(problem)
        margin, pinned = jnp.maximum(tol, problem.precision.tol), arrival.pinned
        kink = (pinned >= _PINNED) | (stalled & (pinned > 0))
        falling = escaped & (point.f <= jnp.minimum(self.best.f, last_f))
        unbounded = ray.is_unbounded(problem, point, verdict, self.feasible, margin, falling)
        at_rest = stalled | escaped | (arrival.length < _SHORT)
        asked = rules.has_rested(arrival) | (arrival.unmet & (self.idle >= _IN_VAIN))
        asked = (asked | stalled | escaped) & ~self.best.is_feasible(problem, margin)
        proof = rules.proof(point, arrival)
        infeasible = when(asked, lambda _: farkas.is_proven(problem, point, proof, at_rest), asked)
        status = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, stalled),
            (Status.NONSMOOTH, kink & (verdict.residual > 30 * tol)),
            (Status.UNBOUNDED, unbounded),
            (Status.INFEASIBLE, infeasible),
        ):
            status = jnp.where(ended, int(code), status)
        return status


def pinned_after(problem: Problem, pinned: Array, x: Vec, step: Step, tol: Array) -> Array:
    """Count the steps in a row, at a kink, that are shorter than it is worth locating to."""
    if not problem.structure.hides_kinks:
        return pinned
    long = (abs(step.x - x) > problem.sizes.magnitude(x) * jnp.maximum(tol, _LOCATED)).any()
    return jnp.where(~long & (step.kinked | (pinned > 0)), pinned + 1, 0)
