"""The next point: resize from an accepted one, go back from a rejected one, or start anew."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import Unheld, in_place_when, materialised, select, stored, trues, unhoisted
from ..._arrays.vec import Vec
from ..._certificate import second_order
from ..._nlp import Problem
from ..._resizing.formula import Model
from .. import start
from . import limits
from .derivatives import Derivatives
from .rows import Rules
from .trial import Step, Trial


class Counts(NamedTuple):
    evaluations: Array  # before this one
    steps: Array
    idle: Array  # steps since the last progress


class Resize(NamedTuple):
    """In a lane that has ended, the trial is neither accepted nor rejected, and x stays."""

    rules: Rules
    derivatives: Derivatives
    problem: Problem
    trial: Trial
    accepted: Array
    rejected: Array
    restart: Array  # it is a saddle, or its linear variables have run far
    counts: Counts

    def taken(self, step: Step) -> Step:
        going = stored(self.accepted | self.rejected)
        return in_place_when(going, self._reviewed_and_resized, step)

    def _reviewed_and_resized(self, true: Array, step: Step) -> Step:
        step = step._replace(f=jnp.where(self.restart, jnp.nan, step.f))
        # A usable start is the origin already.
        moved = self.rejected | (self.accepted & (self.counts.evaluations > 0))
        step = in_place_when(moved, self._reviewed, step)
        return self._resized(true, step)

    def _reviewed(self, true: Array, step: Step) -> Step:
        """With the origin and the radius that follow from the trial; and x, if it was rejected."""
        problem, trial = self.problem.unhoisted(true), unhoisted(true, self.trial)
        x, origin, first = step.x.value, step.origin.value, step.is_first
        trial = trial._replace(point=trial.point._replace(x=x))

        length = limits.Share.of(problem, trial.point).length(problem.box, problem.sizes, x)
        another = start.next_try(problem, trial.point, origin, length, self.counts.evaluations)
        seed = jnp.where(true, self.counts.steps, 0)  # so that it is not hoisted either
        afresh = _afresh(problem, trial, length, seed)
        another = v.where(self.restart, afresh, another)
        blame = self.rules.blame(problem, step, trial)
        back = limits.after_rejection(problem, step, trial, blame)[0]
        x = materialised(true, v.where(self.rejected, v.where(first, another, back), x))
        old = unhoisted(next(trues(true, self.counts.steps)), step)
        shorter = limits.after_rejection(problem, old, trial, blame)[1]
        radius = limits.after_acceptance(problem, step, trial, self.counts.idle)
        return step._replace(
            x=Unheld(x),
            origin=Unheld(v.where(self.rejected, origin, x)),
            radius=Unheld(v.where(first, jnp.inf, v.where(self.rejected, shorter, radius))),
        )

    def _resized(self, true: Array, step: Step) -> Step:
        """Find the multipliers at which the formula's moves meet the rows, and make those moves."""
        problem, trial, origin = self.problem, self.trial, step.origin.value
        point = trial.point._replace(x=origin)
        flags = trues(true, self.counts.steps)
        shape = self.derivatives.shape(problem, point, trial.curvature, step.mu, flags)
        curvature = trial.curvature._replace(shape=shape)
        moves = limits.Limits.of(problem, point, curvature, step)
        # The moves take x's memory, and so a lane that does not resize gets its x back for them.
        model = Model(point.g, point.grad, point.jac, curvature, moves, idle=step.x.value)
        model = model._replace(rounding=problem.rounding)
        plan, memory = self.rules.allocate(
            problem, step, point, model, self.counts.steps, self.accepted
        )

        problem, shape = problem.unhoisted(true), unhoisted(true, shape)
        x = v.where(self.accepted, limits.moved(problem, origin, plan.move, shape), plan.move)
        step = step._replace(x=Unheld(problem.where_evaluated(x)), rejections=step.rejections + 1)
        new = step._replace(f=point.f, g=point.g, mu=plan.mu, restoring=plan.infeasible)
        return select(self.accepted, new._replace(rejections=jnp.int32(0), memory=memory), step)


def _afresh(problem: Problem, trial: Trial, length: Vec, seed: Array) -> Vec:
    """A new start: beside a saddle; or with free linear variables at zero, if they cancel in g."""
    x, mu, box = trial.point.x, trial.verdict.multiplier, problem.box
    h = trial.curvature.at(mu)
    concave = second_order.concave(problem, trial.point, h, mu, trial.verdict.residual)
    emptied = v.where(v.equal(h, 0) & box.free(x), box.clip(v.full_like(x, 0)), x)
    beside = second_order.scattered(problem, x, length, concave, seed)
    return v.where(trial.certificate.finding.saddle, beside, v.where(trial.offsetting, emptied, x))
