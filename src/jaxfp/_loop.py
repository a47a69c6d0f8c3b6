"""The compiled loop: step, evaluate, judge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _kkt, _progress
from . import _vec as v
from ._control import loop, select, when
from ._methods import sprint
from ._methods.base import Method
from ._monitor import Monitor, Record, Rules, undoes
from ._problem import Point, Problem
from ._solution import RUNNING, History, Status
from ._start import rescue
from ._vec import Vec

# Idle steps after which a probe is worth its evaluation.
_PROBE_EVERY = 8

Evaluate = Callable[[Vec], Point]
Note = Callable[[History | None, Array, History], History | None]


class Settings(NamedTuple):
    """The options that change the compiled program."""

    method: Method
    equality: bool
    history: int  # entries to record
    progress: bool


class Outcome(NamedTuple):
    best: Record
    status: Array
    nit: Array
    nfev: Array
    history: History | None


class _State(NamedTuple):
    point: Point  # the latest evaluation
    method: Any
    monitor: Monitor
    multiplier: Array
    status: Array
    nit: Array
    nfev: Array
    history: History | None
    stride: Array  # the last step, relative to the size of each variable
    drift: Array  # all steps since the last probe, in the same measure; NaN before the first
    wants_probe: Array


class Opening(NamedTuple):
    """Where a solve stands before the guarded loop."""

    outcome: Outcome
    given_f: Array  # f and g at the user's start, which may have infinite slopes
    given_g: Array
    point: Point  # the start, moved if need be to where its slopes are finite
    bar: Array | None


def begin(
    problem: Problem, evaluate: Evaluate, settings: Settings, tol: Array, max_steps: Array
) -> Opening:
    """Evaluate the start, and sprint if the method can. That often ends the solve."""
    given = evaluate(problem.start)
    point, nfev, _ = rescue(problem, evaluate, given)
    bar = _progress.open_bar(max_steps) if settings.progress else None
    nan = jnp.full_like(point.f, jnp.nan)
    history = History(*[jnp.full(settings.history, nan)] * 4) if settings.history else None
    status = jnp.where(point.finite, RUNNING, int(Status.NONFINITE))
    status = jnp.where(problem.valid, status, int(Status.INVALID_BOUNDS)).astype(jnp.int32)
    outcome = Outcome(
        Record(point.x, point.f, point.g, nan, nan, nan), status, jnp.int32(0), nfev, history
    )
    if settings.method.has_sprint(problem):
        outcome = _sprint(problem, evaluate, given, point, outcome, tol, max_steps, _noter(bar))
    return Opening(outcome, given.f, given.g, point, bar)


def finish(
    problem: Problem,
    evaluate: Evaluate,
    settings: Settings,
    tol: Array,
    max_steps: Array,
    opening: Opening,
) -> Outcome:
    """Run the guarded loop, where the opening left the solve running."""
    outcome, point = opening.outcome, opening.point
    given = point._replace(x=problem.start, f=opening.given_f, g=opening.given_g)

    def guarded(outcome: Outcome) -> Outcome:
        rules = Rules(
            problem, given, tol, (problem.span(point) + abs(point.x)) / problem.precision.eps**2
        )
        return _guarded(
            rules, evaluate, settings.method, point, outcome, max_steps, _noter(opening.bar)
        )

    outcome = when(outcome.status == RUNNING, guarded, outcome)
    if opening.bar is not None:
        _progress.close_bar(opening.bar, outcome.nit)
    return outcome


def _noter(bar: Array | None) -> Note:
    def note(history: History | None, nit: Array, row: History) -> History | None:
        if bar is not None:
            _progress.report(bar, nit, row.residual)
        return (
            None if history is None else select(jnp.arange(len(history.fun)) == nit, row, history)
        )

    return note


def _sprint(
    problem: Problem,
    evaluate: Evaluate,
    given: Point,
    point: Point,
    o: Outcome,
    tol: Array,
    max_steps: Array,
    note: Note,
) -> Outcome:
    def noted(s: sprint.Sprint) -> History | None:
        return note(s.notes, s.steps, History(s.f, s.g, s.mu, s.residual))

    s = sprint.run(problem, evaluate, point, tol, max_steps, noted, o.history)
    sound = (o.status == RUNNING) & ~undoes(problem, given, s.f, 2 * jnp.abs(s.mu * s.g))
    status = jnp.where(sound & (s.residual > tol), int(Status.MAX_STEPS), o.status)
    status = jnp.where(sound & (s.residual <= tol), int(Status.SUCCESS), status)
    best = Record(s.x, s.f, s.g, s.mu, s.residual, jnp.zeros_like(s.g))
    return Outcome(best, status, s.steps, o.nfev + s.steps, s.notes)


def _guarded(
    rules: Rules,
    evaluate: Evaluate,
    method: Method,
    point: Point,
    o: Outcome,
    max_steps: Array,
    note: Note,
) -> Outcome:
    problem, tol, anchor = rules.problem, rules.tol, o.status == RUNNING
    p, reach = problem.precision, 10 * _kkt.probe_length(problem)
    may_probe = not method.assumes_signs

    def assess(s: _State, softness: Vec) -> _State:
        point, finite = s.point, s.point.finite
        verdict = _kkt.judge(problem, point, softness, tol)
        verdict = verdict._replace(residual=jnp.where(finite, verdict.residual, jnp.nan))
        # Away from its probe, the softness still shows progress but proves nothing.
        stale = s.drift > reach
        monitor, status = rules.observe(s.monitor, point, verdict, ~stale, s.stride)
        status = jnp.where(
            (status == RUNNING) & (s.nit >= max_steps), int(Status.MAX_STEPS), status
        )
        # Settled in x but not in its slopes: perhaps they vanish, and need a scale.
        settled = (s.stride <= 3 * jnp.maximum(tol, p.tol)) & jnp.isnan(s.drift)
        settled &= verdict.residual > 100 * s.stride
        settled |= monitor.idle % _PROBE_EVERY == _PROBE_EVERY - 1
        return s._replace(
            monitor=monitor,
            multiplier=verdict.multiplier,
            status=jnp.where((s.status == RUNNING) | (status == Status.SUCCESS), status, s.status),
            history=note(
                s.history, s.nit, History(point.f, point.g, verdict.multiplier, verdict.residual)
            ),
            wants_probe=may_probe & finite & (settled | (stale & (verdict.residual <= tol))),
        )

    def iterate(s: _State, softness: Vec) -> _State:
        step = method.step(problem, s.point, s.method)
        going = jnp.asarray(step.status == RUNNING)
        point = (
            when(going, lambda _: evaluate(step.x), s.point)
            if method.assumes_signs
            else evaluate(step.x)
        )
        size = v.maximum(problem.size(point.x), problem.size(s.point.x)) + p.tiny
        stride = (abs(point.x - s.point.x) / size).max()
        s = s._replace(point=point, method=step.state, status=jnp.asarray(step.status, jnp.int32))
        return assess(
            s._replace(
                nit=s.nit + going, nfev=s.nfev + going, stride=stride, drift=s.drift + stride
            ),
            softness,
        )

    def probe_and_iterate(s: _State) -> _State:
        """Probe if that was asked for, then iterate until it is asked for again."""
        probing, zero = s.wants_probe, v.full_like(point.x, 0)
        softness = when(
            probing, lambda _: _kkt.probe(problem, evaluate, s.point, s.multiplier), zero
        )
        # The first probe changes what the residual measures.
        least = jnp.where(jnp.isnan(s.drift), jnp.inf, s.monitor.least_residual)
        s = s._replace(monitor=s.monitor._replace(least_residual=least), nfev=s.nfev + probing)
        s = assess(s._replace(drift=jnp.where(probing, 0, s.drift)), softness)
        s = s._replace(
            wants_probe=may_probe
            & ~probing
            & _kkt.nearly_stationary(problem, s.point, s.multiplier)
        )
        return loop(
            lambda s: (s.status == RUNNING) & ~s.wants_probe,
            lambda s: iterate(s, softness),
            s,
            anchor,
        )

    inf = jnp.full_like(point.f, jnp.inf)
    s = _State(
        point,
        method.init(problem, point),
        rules.start(),
        inf,
        *o[1:],
        inf,
        inf * 0,
        jnp.asarray(False),
    )
    s = loop(lambda s: s.status == RUNNING, probe_and_iterate, s, anchor)
    best = s.monitor.best
    slack = (best.imbalance < -(jnp.maximum(tol, p.tol) ** 0.5)) & (not problem.equality)
    best = best._replace(multiplier=jnp.where(slack, 0, best.multiplier))
    return Outcome(best, s.status, s.nit, s.nfev, s.history)
