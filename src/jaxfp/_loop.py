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


def try_sprint(
    problem: Problem,
    evaluate: Evaluate,
    settings: Settings,
    tol: Array,
    max_steps: Array,
    o: Outcome,
    bar: Array | None,
) -> Outcome:
    """The status stays RUNNING, and x is the start, unless the sprint passes the KKT test."""
    note = _noter(bar)

    def noted(s: sprint.Sprint) -> History | None:
        return note(s.notes, s.steps, History(s.f, s.g, s.mu, s.residual))

    given = evaluate(problem.start)
    # A sprint keeps no best point, so it must not be what `max_steps` cuts short.
    allowed = problem.valid & (max_steps > sprint.MOST_STEPS)
    s = sprint.run(problem, evaluate, given, tol, allowed, noted, o.history)
    passed = (s.residual <= tol) & ~undoes(problem, given, s.f, 2 * jnp.abs(s.mu * s.g))
    best = Record(
        select(passed, s.x, problem.start), s.f, s.g, s.mu, s.residual, jnp.zeros_like(s.g)
    )
    status = jnp.where(passed, int(Status.SUCCESS), o.status)
    return Outcome(best, status, s.steps, s.steps + 1, s.notes)


def blank(problem: Problem, settings: Settings) -> Outcome:
    """Where a solve stands before its first step; the start is evaluated in any case."""
    nan = jnp.array(jnp.nan, problem.start.dtype)
    history = History(*[jnp.full(settings.history, nan)] * 4) if settings.history else None
    best = Record(problem.start, nan, nan, nan, nan, nan)
    return Outcome(best, jnp.int32(RUNNING), jnp.int32(0), jnp.int32(1), history)


def guarded(
    problem: Problem,
    evaluate: Evaluate,
    settings: Settings,
    tol: Array,
    max_steps: Array,
    o: Outcome,
    bar: Array | None,
) -> Outcome:
    """Solve from the start, with every safeguard."""
    given = evaluate(problem.start)
    point, nfev, _ = rescue(problem, evaluate, given)
    status = jnp.where(point.finite, o.status, int(Status.NONFINITE))
    status = jnp.where(problem.valid, status, int(Status.INVALID_BOUNDS))
    horizon = (problem.span(point) + abs(point.x)).max() / problem.precision.eps**2
    o = o._replace(status=status, nfev=o.nfev + nfev - 1)
    rules = Rules(problem, given, tol, horizon)
    return _guarded(rules, evaluate, settings.method, point, o, max_steps, _noter(bar))


def _noter(bar: Array | None) -> Note:
    def note(history: History | None, nit: Array, row: History) -> History | None:
        if bar is not None:
            _progress.report(bar, nit, row.residual)
        return (
            None if history is None else select(jnp.arange(len(history.fun)) == nit, row, history)
        )

    return note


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

    def assess(s: _State, point: Point, softness: Vec) -> _State:
        finite = point.finite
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
        old, step = method.point(s.method), method.step(problem, s.method)
        going = jnp.asarray(step.status == RUNNING)
        new = (
            when(going, lambda _: evaluate(step.x), old)
            if method.assumes_signs
            else evaluate(step.x)
        )
        moved, size = abs(new.x - old.x), v.maximum(problem.size(new.x), problem.size(old.x))
        stride = v.where(moved > 0, moved / (size + p.tiny), 0).max()
        s = s._replace(
            method=method.learn(problem, step.state, new),
            status=jnp.asarray(step.status, jnp.int32),
            nit=s.nit + going,
            nfev=s.nfev + going,
            stride=stride,
            drift=s.drift + stride,
        )
        return assess(s, new, softness)

    def probe_and_iterate(s: _State) -> _State:
        """Probe if that was asked for, then iterate until it is asked for again."""
        here, probing, zero = method.point(s.method), s.wants_probe, v.full_like(point.x, 0)
        softness = when(probing, lambda _: _kkt.probe(problem, evaluate, here, s.multiplier), zero)
        # The first probe changes what the residual measures.
        least = jnp.where(jnp.isnan(s.drift), jnp.inf, s.monitor.least_residual)
        s = s._replace(monitor=s.monitor._replace(least_residual=least), nfev=s.nfev + probing)
        s = assess(s._replace(drift=jnp.where(probing, 0, s.drift)), here, softness)
        s = s._replace(
            wants_probe=may_probe & ~probing & _kkt.nearly_stationary(problem, here, s.multiplier)
        )
        return loop(
            lambda s: (s.status == RUNNING) & ~s.wants_probe,
            lambda s: iterate(s, softness),
            s,
            anchor,
        )

    inf = jnp.full_like(point.f, jnp.inf)
    s = _State(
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
