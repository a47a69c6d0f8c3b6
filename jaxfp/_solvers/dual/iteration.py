"""The loop: evaluate f and g, test the point, and step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import Unheld, loop, stored
from ..._arrays.vec import Vec
from ..._nlp import Problem
from ..._solution import RUNNING, History, Status
from ..outcome import Options, Outcome, with_values_on_bounds
from ..pieces import Pieces, Place
from . import rows
from .derivatives import Derivatives
from .derivatives import of as derivatives_of
from .resize import Counts, Resize
from .stopping import Monitor
from .trial import Step, Trial


class State(NamedTuple):
    step: Step
    travel: Any  # see `pieces`
    monitor: Monitor
    best: Unheld[Vec]
    status: Array
    nit: Array
    nfev: Array
    history: History | None
    acceptable: Array | None  # see `Options`


def solve(problem: Problem, pieces: Pieces, options: Options) -> Outcome:
    rules, zero, derivatives = rows.of(problem), jnp.int32(0), pieces.derived(derivatives_of)
    step, history = Step.blank(problem, rules.blank(problem)), options.blank_history(problem)
    blanks = pieces.blank(), Monitor.blank(problem)
    s = State(step, *blanks, step.x, jnp.int32(RUNNING), zero, zero, history, options.blank_count())
    body = functools.partial(_iterate, rules, pieces, derivatives, options)
    s = loop(lambda s: s.status == RUNNING, body, s, v.isnan(problem.start).any())

    best = s.monitor.best._replace(x=s.best.value)
    last = derivatives(Place(problem, pieces.slopes, best.x, best.multiplier))
    nfev = s.nfev + pieces.evaluations(s.travel)
    end = Outcome(best, s.status, s.nit, nfev, last.passes(s.nfev), s.history)
    second = functools.partial(last.second, problem, count=s.nfev)
    end = rules.finish(problem, end, s.step.memory, second, options.tol)
    mu = jnp.where(end.status == Status.IMPRECISE, s.monitor.refusals.weights, end.best.multiplier)
    end = end._replace(best=end.best._replace(multiplier=mu))
    if not problem.structure.piecewise:
        return end
    return with_values_on_bounds(problem, pieces.slopes, end, problem.box.snap(end.best.x))


def _iterate(
    rules: rows.Rules,
    pieces: Pieces,
    derivatives_at: Callable[[Place], Derivatives],
    options: Options,
    s: State,
) -> State:
    step, old, tol, running = (
        s.step,
        s.monitor,
        options.tol_after(s.acceptable),
        s.status == RUNNING,
    )
    place = pieces.enter(step.x.value, s.travel, step.mu, tol, running)
    step, derivatives = step.at(place.x, s.nfev == 0), derivatives_at(place)
    posed = place.problem.near(place.x)
    problem = posed.unhoisted(s.nfev >= 0)

    point, curvature = derivatives.second(problem, place.x, s.nfev)
    priced = rules.price(problem, step._replace(mu=place.mu), point, curvature, tol)
    trial = Trial.of(problem, step, priced, curvature, tol, running)
    usable = trial.point.finite & ~(trial.point.flat & (s.nfev == 0))
    improves = trial.is_acceptable(problem, step, old.ceiling)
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
    posed, travel = pieces.ahead(posed, place, s.travel, point)
    step = Resize(rules, derivatives, posed, trial, *outcome, counts).taken(step)
    # Read after the step, since XLA would copy an x that it still needed while the step wrote it.
    x = v.where(going, step.origin.value, step.x.value)
    best = Unheld(v.where(kept & running, x, s.best.value))
    nit = s.nit + (going & counted)
    count = options.counted(s.acceptable, trial.verdict.residual, monitor.idle)
    return State(step, travel, monitor, best, status, nit, s.nfev + 1, history, count)
