"""The guarded loop: step, evaluate, judge, learn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _kkt
from . import _vec as v
from ._control import loop, unhoisted, when
from ._monitor import Monitor, Rules
from ._problem import Point
from ._run import Outcome, Run
from ._solution import RUNNING, History, Status
from ._start import rescue
from ._vec import Vec

# Idle steps after which a probe is worth its evaluation.
_PROBE_EVERY = 8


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


def solve(run: Run, o: Outcome) -> Outcome:
    """Solve from the start, adding to the counts and the history in `o`."""
    problem, p = run.problem, run.problem.precision
    given = run.evaluate(problem.start)
    point, nfev, _ = rescue(problem, run.evaluate, given)
    status = jnp.where(point.finite, o.status, int(Status.NONFINITE))
    status = jnp.where(problem.valid, status, int(Status.INVALID_BOUNDS))
    rules = Rules(given, run.tol, (problem.span(point) + abs(point.x)).max() / p.eps**2)
    inf, running = jnp.full_like(point.f, jnp.inf), status == RUNNING
    s = _State(
        method=run.settings.method.init(problem, point),
        monitor=rules.start(problem),
        multiplier=inf,
        status=status,
        nit=o.nit,
        nfev=o.nfev + nfev - 1,
        history=o.history,
        stride=inf,
        drift=inf * 0,
        wants_probe=jnp.asarray(False),
    )
    s = loop(lambda s: s.status == RUNNING, lambda s: _probe_and_go(run, rules, s), s, running)
    best = s.monitor.best
    slack = (best.imbalance < -(jnp.maximum(run.tol, p.tol) ** 0.5)) & (not problem.equality)
    best = best._replace(multiplier=jnp.where(slack, 0, best.multiplier))
    return Outcome(best, s.status, s.nit, s.nfev, s.history)


def _in_loop(run: Run, s: _State) -> Run:
    problem = run.problem
    box = unhoisted(s.nfev > 0, (problem.lower, problem.upper, problem.below_zero))
    return run._replace(problem=problem._replace(lower=box[0], upper=box[1], below_zero=box[2]))


def _probe_and_go(outside: Run, rules: Rules, s: _State) -> _State:
    """Probe if that was asked for, then iterate until it is asked for again."""
    run, method = _in_loop(outside, s), outside.settings.method
    problem, here, probing = run.problem, method.point(s.method), s.wants_probe
    softness = when(
        probing,
        lambda _: _kkt.probe(problem, run.evaluate, here, s.multiplier),
        v.full_like(here.x, 0),
    )
    # The first probe changes what the residual measures.
    least = jnp.where(jnp.isnan(s.drift), jnp.inf, s.monitor.least_residual)
    s = s._replace(monitor=s.monitor._replace(least_residual=least), nfev=s.nfev + probing)
    s = _assess(run, rules, s._replace(drift=jnp.where(probing, 0, s.drift)), here, softness)[0]
    promising = ~probing & _kkt.nearly_stationary(problem, here, s.multiplier)
    return loop(
        lambda s: (s.status == RUNNING) & ~s.wants_probe,
        lambda s: _iterate(_in_loop(outside, s), rules, s, unhoisted(s.nfev > 0, softness)),
        s._replace(wants_probe=promising & (not method.assumes_signs)),
        probing,
    )


def _iterate(run: Run, rules: Rules, s: _State, softness: Vec) -> _State:
    problem, method = run.problem, run.settings.method
    old, step = method.point(s.method), method.step(problem, s.method)
    going = jnp.asarray(step.status == RUNNING)
    if method.assumes_signs:
        new = when(going, lambda _: run.evaluate(step.x), old)
    else:
        new = run.evaluate(step.x)
    moved, size = abs(new.x - old.x), v.maximum(problem.size(new.x), problem.size(old.x))
    stride = v.where(moved > 0, moved / (size + problem.precision.tiny), 0).max()
    s = s._replace(
        status=jnp.asarray(step.status, jnp.int32),
        nit=s.nit + going,
        nfev=s.nfev + going,
        stride=stride,
        drift=s.drift + stride,
    )
    s, residual = _assess(run, rules, s, new, softness)
    # The probe that is to confirm a point needs the method to stay there.
    return s._replace(method=method.learn(problem, step.state, new, residual <= run.tol))


def _assess(run: Run, rules: Rules, s: _State, point: Point, softness: Vec) -> tuple[_State, Array]:
    problem, tol, finite = run.problem, run.tol, point.finite
    verdict = _kkt.judge(problem, point, softness, tol)
    residual = jnp.where(finite, verdict.residual, jnp.nan)
    # Away from its probe, the softness still shows progress but proves nothing.
    stale = s.drift > 0
    verdict = verdict._replace(residual=residual)
    monitor, status = rules.observe(problem, s.monitor, point, verdict, ~stale, s.stride)
    spent = (status == RUNNING) & (s.nit >= run.max_steps)
    status = jnp.where(spent, int(Status.MAX_STEPS), status)
    # Settled in x but not in its slopes: perhaps they vanish, and need a scale.
    settled = (s.stride <= 3 * jnp.maximum(tol, problem.precision.tol)) & jnp.isnan(s.drift)
    settled &= residual > 100 * s.stride
    idle = monitor.idle % _PROBE_EVERY == _PROBE_EVERY - 1
    wants_probe = finite & (settled | idle | (stale & (residual <= tol)))
    return s._replace(
        monitor=monitor,
        multiplier=verdict.multiplier,
        status=jnp.where((s.status == RUNNING) | (status == Status.SUCCESS), status, s.status),
        history=run.note(s.history, s.nit, History(point.f, point.g, verdict.multiplier, residual)),
        wants_probe=wants_probe & (not run.settings.method.assumes_signs),
    ), residual
