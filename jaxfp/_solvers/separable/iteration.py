"""The loop: evaluate f and g, test the point, and resize."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import Unheld, in_place_when, loop, select, stored, unhoisted
from ..._arrays.vec import Vec
from ..._nlp import Problem, Slopes
from ..._resizing.formula import Model
from ..._solution import RUNNING, History, Status
from ..._verdict import kkt
from ..outcome import Options, Outcome, with_values_on_bounds
from . import limits, rows, start
from .derivatives import Derivatives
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
    rules, derivatives = rows.of(problem), Derivatives(problem, slopes)
    body = functools.partial(_iterate, rules, derivatives, problem, options)
    s = _begin(rules, problem, options)
    s = loop(lambda s: s.status == RUNNING, body, s, v.isnan(problem.start).any())

    nhev = s.nfev + (derivatives.passes > 1) * derivatives.passes * (s.nfev - 1)
    end = Outcome(s.monitor.best._replace(x=s.best.value), s.status, s.nit, s.nfev, nhev, s.history)
    second = functools.partial(derivatives.second, problem, one=jnp.ones_like(end.best.f))
    end = rules.finish(problem, end, s.step.memory, second, options.tol)
    if not problem.structure.piecewise:
        return end
    return with_values_on_bounds(problem, slopes, end, problem.box.snap(end.best.x))


def _begin(rules: Any, problem: Problem, options: Options) -> State:
    blank, zero = problem.blank_point(), jnp.int32(0)
    x, radius = Unheld(problem.where_evaluated(problem.start)), Unheld(blank.x + jnp.inf)
    no, memory = jnp.asarray(False), rules.blank(blank)
    step = Step(
        x, x, radius, blank.f + jnp.nan, blank.g, blank.g, no, blank.f + jnp.inf, zero, memory
    )
    history = options.blank_history(problem)
    return State(step, Monitor.blank(problem), x, jnp.int32(RUNNING), zero, zero, history)


def _iterate(
    rules: Any, derivatives: Derivatives, posed: Problem, options: Options, s: State
) -> State:
    step, x, tol, running = s.step, s.step.x.value, options.tol, s.status == RUNNING
    problem = _unhoisted(s.nfev >= 0, posed).near(x)

    point, curvature = derivatives.second(problem, x, (s.nfev >= 0).astype(x.dtype))
    held = kkt.held_resource(problem, point, curvature)
    point, mu, foreseen, memory = rules.price(problem, step, point, curvature, held, tol)
    trial = Trial.of(problem, step, point, curvature, mu, foreseen, held, tol, s.monitor.idle)
    usable = point.finite & ~(point.flat & (s.nfev == 0))
    accepted = jnp.where(
        step.is_first,
        usable,
        trial.is_acceptable(problem, step, s.monitor.least_residual, s.monitor.ceiling),
    )

    accepted = stored(accepted)

    monitor, status = s.monitor.observe(problem, step, trial, accepted, s.nfev, tol)
    counted = (status == RUNNING) & (accepted | ~step.is_first)  # not a try at a usable start
    status = jnp.where(counted & (s.nit >= options.max_steps), int(Status.MAX_STEPS), status)
    status = jnp.where(posed.box.valid, status, int(Status.INVALID_BOUNDS))
    history = options.recorded(s.history, s.nfev, s.nit, point, trial.verdict)

    going = stored(running & (status == RUNNING))
    advance = functools.partial(
        _advance,
        rules,
        derivatives,
        posed._replace(sizes=posed.sizes._replace(largest=problem.sizes.largest)),
        trial,
        going,
        accepted,
        s,
    )
    step = in_place_when(going, advance, step._replace(memory=memory))
    # Read after the step, since XLA would copy an x that it still needed while the step wrote it.
    x = v.where(going, step.origin.value, step.x.value)
    best = Unheld(v.where(monitor.kept & running, x, s.best.value))
    return State(step, monitor, best, status, s.nit + (going & counted), s.nfev + 1, history)


def _advance(
    rules: Any,
    derivatives: Derivatives,
    problem: Problem,
    trial: Trial,
    going: Array,
    accepted: Array,
    s: State,
    true: Array,
    step: Step,
) -> Step:
    """Resize from an accepted point. A usable start is the origin already, and needs no review."""
    resizing = going & accepted
    review = functools.partial(_review, rules, problem, trial, going & ~accepted, s)
    step = in_place_when(going & ~(accepted & (s.nfev == 0)), review, step)

    step = step._replace(factor=limits.common_factor(step, accepted))
    origin, one = step.origin.value, true.astype(step.f.dtype)
    point = trial.point._replace(x=origin)
    share = rules.share(problem, point, step.memory)
    shape = derivatives.shape(problem, point, trial.curvature, step.mu, one)
    moves = limits.Limits.of(problem, point, trial.curvature, step, share)
    curvature = trial.curvature._replace(shape=shape)
    model = Model(point.g, point.grad, point.jac, curvature, moves, idle=step.x.value)
    plan, memory = rules.allocate(problem, step, point, model, s.nit, resizing)

    x = v.where(
        resizing, limits.moved(_unhoisted(true, problem), origin, plan.move, shape), plan.move
    )
    new = (
        point.f,
        point.g,
        plan.mu,
        plan.infeasible,
        step.factor,
        jnp.zeros_like(step.rejections),
        memory,
    )
    old = step.f, step.g, step.mu, step.restoring, step.factor, step.rejections + 1, step.memory
    x = Unheld(_unhoisted(true, problem).where_evaluated(x))
    return Step(x, step.origin, step.radius, *select(resizing, new, old))


def _review(
    rules: Any, problem: Problem, trial: Trial, rejected: Array, s: State, true: Array, step: Step
) -> Step:
    """Move the origin to an accepted point, go back from a rejected one, or try another start."""
    problem, trial = _unhoisted(true, problem), unhoisted(true, trial)
    trial = trial._replace(point=trial.point._replace(x=step.x.value))
    point, first, share = trial.point, step.is_first, rules.share(problem, trial.point, step.memory)
    back, radius = limits.after_rejection(problem, step, trial)
    another = start.next_try(
        problem, point, share.length(problem.box, problem.sizes, point.x), s.nfev
    )
    radius = v.where(
        rejected, radius, limits.after_acceptance(problem, step, trial, s.monitor.idle)
    )
    return step._replace(
        x=Unheld(v.where(rejected, v.where(first, another, back), point.x)),
        origin=Unheld(v.where(rejected, step.origin.value, point.x)),
        radius=Unheld(v.where(first, jnp.inf, radius)),
    )


def _unhoisted(true: Array, problem: Problem) -> Problem:
    box, sizes, start = unhoisted(true, (problem.box, problem.sizes, problem.start))
    return problem._replace(box=box, sizes=sizes, start=start)
