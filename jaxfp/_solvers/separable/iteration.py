"""The loop: evaluate f and g, test the point, and step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import Unheld, loop, stored
from ..._arrays.vec import Vec
from ..._nlp import Problem, Slopes
from ..._solution import RUNNING, History, Status
from ..._verdict import kkt
from ..outcome import Options, Outcome, with_values_on_bounds
from . import rows
from .derivatives import Derivatives
from .derivatives import of as derivatives_of
from .resize import Counts, Resize
from .stopping import Monitor
from .trial import Step, Trial


class State(NamedTuple):
    step: Step
    monitor: Monitor
    best: Unheld[Vec]
    status: Array
    nit: Array
    nfev: Array
    history: History | None


def solve(problem: Problem, slopes: Slopes, options: Options) -> Outcome:
    rules, derivatives, zero = rows.of(problem), derivatives_of(problem, slopes), jnp.int32(0)
    step, history = Step.blank(problem, rules.blank(problem)), options.blank_history(problem)
    s = State(step, Monitor.blank(problem), step.x, jnp.int32(RUNNING), zero, zero, history)
    body = functools.partial(_iterate, rules, derivatives, problem, options)
    s = loop(lambda s: s.status == RUNNING, body, s, v.isnan(problem.start).any())

    best = s.monitor.best._replace(x=s.best.value)
    end = Outcome(best, s.status, s.nit, s.nfev, derivatives.passes(s.nfev), s.history)
    second = functools.partial(derivatives.second, problem, count=s.nfev)
    end = rules.finish(problem, end, s.step.memory, second, options.tol)
    if not problem.structure.piecewise:
        return end
    return with_values_on_bounds(problem, slopes, end, problem.box.snap(end.best.x))


def _iterate(
    rules: rows.Rules, derivatives: Derivatives, posed: Problem, options: Options, s: State
) -> State:
    step, old, tol, running = s.step, s.monitor, options.tol, s.status == RUNNING
    posed = posed.near(step.x.value)
    problem = posed.unhoisted(s.nfev >= 0)

    point, curvature = derivatives.second(problem, step.x.value, s.nfev)
    held = kkt.held_resource(problem, point, curvature)
    priced = rules.price(problem, step, point, curvature, held, tol, old.idle)
    trial = Trial.of(problem, step, priced, curvature, tol, old.idle)
    usable = trial.point.finite & ~(trial.point.flat & (s.nfev == 0))
    improves = trial.is_acceptable(problem, step, old.least_residual, old.ceiling)
    accepted = stored(jnp.where(step.is_first, usable, improves))

    monitor, (status, kept, restart) = old.observe(
        rules, problem, step, trial, accepted, s.nfev, tol
    )
    counted = (status == RUNNING) & (accepted | ~step.is_first)  # not a try at a usable start
    status = jnp.where(counted & (s.nit >= options.max_steps), int(Status.MAX_STEPS), status)
    status = jnp.where(posed.box.valid, status, int(Status.INVALID_BOUNDS))
    history = options.recorded(s.history, s.nfev, s.nit, trial.point, trial.verdict)

    going, counts = stored(running & (status == RUNNING)), Counts(s.nfev, s.nit, old.idle)
    accepted &= ~restart
    outcome = going & accepted, going & ~accepted, restart
    step = step._replace(memory=priced.memory)
    step = Resize(rules, derivatives, posed, trial, *outcome, counts).taken(step)
    # Read after the step, since XLA would copy an x that it still needed while the step wrote it.
    x = v.where(going, step.origin.value, step.x.value)
    best = Unheld(v.where(kept & running, x, s.best.value))
    return State(step, monitor, best, status, s.nit + (going & counted), s.nfev + 1, history)
