"""Keep the best point seen, and decide when and why a solve ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import select, stored, when
from ..._arrays.vec import Vec
from ..._certificate import farkas, kkt, ray
from ..._certificate.best import Record
from ..._nlp import Problem
from ..._solution import RUNNING, Status
from ..refusals import Refusals
from ..start import TRIES
from .rows import Rules
from .trial import Step, Trial

# Steps in a row without progress before a solve is stalled.
_PATIENCE = 25
# In restoration, only this relative fall in the violation is progress.
_RESTORED = 0.01
# A stall is put down to a kink if the residual is this many times the tolerance.
_JUMP = 30.0


def _without_x(record: Record) -> Record:
    return record._replace(x=Vec(()))


class Finding(NamedTuple):
    status: Array
    kept: Array  # the trial is the best point so far
    restart: Array


class Monitor(NamedTuple):
    best: Record  # without its x
    idle: Array  # steps since the last progress
    least_residual: Array
    ceiling: Array  # f at a feasible start; a stationary point above it is no answer
    horizon: Array  # beyond this, x has run away; 0 while x is
    feasible: Array  # some point has met the rows
    restarted: Array  # those that had run far were emptied once already
    certified: Array  # the start
    refusals: Refusals

    @classmethod
    def blank(cls, problem: Problem) -> "Monitor":
        zero, best = jnp.zeros((), problem.start.dtype), _without_x(Record.blank(problem))
        no = jnp.asarray(False)
        return cls(
            best, jnp.int32(0), zero + jnp.inf, zero, zero, no, no, no, Refusals.blank(problem)
        )

    def observe(
        self,
        rules: Rules,
        problem: Problem,
        step: Step,
        trial: Trial,
        accepted: Array,
        nfev: Array,
        tol: Array,
    ) -> tuple["Monitor", Finding]:
        """Take in a trial."""
        p, point, verdict, old = problem.precision, trial.point, trial.verdict, self.best
        margin, feasible = jnp.maximum(tol, p.tol), (problem.rows.violation(point.g) == 0).all()
        ceiling = jnp.where(feasible & point.finite, point.f, jnp.inf)
        ceiling = jnp.where(nfev == 0, ceiling, self.ceiling)
        usable = accepted | ~step.is_first
        success = usable & trial.certificate.success
        # Linear variables that tie can run so far that their rounding hides f and g.
        largest = problem.sizes.absolute(point.x).max()
        growth = max(p.eps, problem.rounding) ** -0.5  # the answer is rounded as the data were
        far = (self.horizon > 0) & (largest > self.horizon * p.negligible * growth)
        restart = success & far & trial.offsetting & ~self.restarted
        last_g = jnp.where(step.is_first, jnp.nan, step.g)
        closing = kkt.is_closing(problem, point, verdict, last_g, tol)
        success = stored(
            success & ~restart & ~closing & ~kkt.is_worse(problem, point, verdict, ceiling)
        )

        record = _without_x(Record.of(problem, point, verdict))
        better = record.beats(problem, old, verdict.row_scale, margin)[0] & accepted & ~restart
        kept = stored((nfev == 0) | success | better)
        # A start without a slope is the answer, if the point beside it is no better.
        success |= (nfev == 1) & step.is_first & self.certified & ~kept

        saddle = trial.certificate.finding.saddle
        progress = step.is_first | saddle | self._progress(problem, step, trial, accepted, margin)
        least = jnp.fmin(self.least_residual, verdict.residual)
        rows_at = point.x, point.g, point.jac, problem.row_scale(point)
        new = self._replace(
            best=select(kept, record, old),
            idle=jnp.where(progress, 0, self.idle + 1),
            least_residual=jnp.where(saddle, jnp.inf, least),
            ceiling=ceiling,
            horizon=ray.horizon(problem, self.horizon, largest, accepted),
            feasible=ray.is_feasible(problem, self.feasible, *rows_at, self.horizon),
            restarted=self.restarted | restart,
            certified=trial.certificate.success & (nfev == 0),
        )
        escaped = accepted & ~restart & (largest > new.horizon)
        status = new._failure(rules, problem, step, trial, escaped, nfev, margin)
        refusals, status, escapes = self.refusals.after(
            problem, point, trial.certificate, status, accepted
        )
        # NaN in the data of a linear g spoils g everywhere.
        hopeless = (nfev >= TRIES) | (jnp.isnan(point.g).any() & problem.structure.linear)
        status = jnp.where(usable, status, jnp.where(hopeless, int(Status.NONFINITE), RUNNING))
        status = jnp.where(success, int(Status.SUCCESS), status)
        return new._replace(refusals=refusals), Finding(status, kept, restart | escapes)

    def _progress(
        self, problem: Problem, step: Step, trial: Trial, accepted: Array, margin: Array
    ) -> Array:
        tol, owed = problem.precision.tol, jnp.abs(step.mu * step.g).sum()
        least = jnp.where(step.restoring, _RESTORED * owed, tol * (jnp.abs(step.f) + trial.worth))
        nearer = (trial.verdict.residual < 0.999 * self.least_residual) & ~step.restoring
        before, now = (
            problem.rows.total_violation(g, trial.point.scale) for g in (step.g, trial.point.g)
        )
        far = problem.rows.violation(trial.verdict.scaled_g).max() > margin**0.5
        return accepted & ((-trial.rise > least) | nearer | (far & (now < 0.9 * before)))

    def _failure(
        self,
        rules: Rules,
        problem: Problem,
        step: Step,
        trial: Trial,
        escaped: Array,
        nfev: Array,
        margin: Array,
    ) -> Array:
        point, verdict, best = trial.point, trial.verdict, self.best
        stalled = self.idle > _PATIENCE
        kink = stalled & (best.residual > _JUMP * margin) & problem.structure.hides_kinks
        falling = escaped & (point.f <= jnp.minimum(best.f, step.f))
        unbounded = ray.is_unbounded(problem, point, verdict, self.feasible, margin, falling)
        at_rest = stalled | escaped | ((self.idle > 0) & (verdict.stationarity <= margin**0.5))
        asked = at_rest | rules.has_rested(trial, self.idle, margin) | (nfev > _PATIENCE)
        asked &= step.restoring & ~best.is_feasible(problem, margin)
        proof = rules.proof(step), at_rest
        infeasible = when(asked, lambda _: farkas.is_proven(problem, point, *proof), asked)
        status = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, stalled),
            (Status.NONSMOOTH, kink),
            (Status.UNBOUNDED, unbounded),
            (Status.INFEASIBLE, infeasible),
        ):
            status = jnp.where(ended, int(code), status)
        return status
