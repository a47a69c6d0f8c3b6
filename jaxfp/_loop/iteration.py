"""The loop: evaluate f and g, test the point, and let the method step."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import Unheld, loop, select, unhoisted, when
from .._arrays.vec import Vec
from .._methods.base import Evaluation, Method
from .._nlp import Problem
from .._solution import RUNNING, History, Status
from . import kkt, progress
from .evaluation import Slopes, evaluate
from .probe import Probe
from .start import Start
from .stopping import Monitor, Record, reported_multiplier


class Settings(NamedTuple):
    """The options that change the compiled program."""

    method: Method
    equality: bool | tuple[bool, ...]  # of one row, or of each of several
    nonnegative: bool  # known before the solve; it saves two vectors of memory
    history: int  # entries to record
    progress: bool


class Outcome(NamedTuple):
    best: Record
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: History | None


class _Proposal(NamedTuple):
    """All that a step changes."""

    x: Vec  # the point to evaluate next
    length: Array  # of the step there, relative to x; NaN at the start
    mu: Array
    restoring: Array
    method: Any
    status: Array
    nit: Array
    nhev: Array


class _State(NamedTuple):
    proposal: _Proposal
    start: Start
    monitor: Monitor
    probe: Probe | None
    nfev: Array
    history: History | None


def solve(
    posed: Problem,
    slopes: Slopes,
    settings: Settings,
    tol: Array,
    max_steps: Array,
    bar: Array | None,
) -> Outcome:
    method, valid = settings.method, posed.valid
    probes = method.curvature is not None and not posed.exact

    def iterate(s: _State) -> _State:
        now, probe, monitor = s.proposal, s.probe, s.monitor
        box = unhoisted(s.nfev >= 0, (posed.lower, posed.upper, posed.below_zero))
        problem = posed._replace(lower=box[0], upper=box[1], below_zero=box[2])
        memory = now.method if probes else now.method.value

        lengths = functools.partial(method.lengths, problem, memory)
        trial, curvature, passes = evaluate(problem, slopes, now.x, now.mu, lengths, s.nfev)
        trusted = jnp.asarray(True)
        if probe is not None:
            # The first probe changes what the residual measures.
            least = jnp.where(probe.is_first, jnp.inf, monitor.least_residual)
            monitor = monitor._replace(least_residual=least)
            probe = probe.take(problem, trial.point, now.length)
            trial, curvature, trusted = Evaluation(probe.origin), probe.curvature, ~probe.stale
        point = trial.point

        start, hopeless = s.start.take(problem, point)
        verdict = kkt.judge(problem, point, curvature, now.mu, tol)
        monitor, status = monitor.observe(
            problem, start, point, verdict, tol, trusted, now.length, now.restoring
        )
        status = jnp.where(hopeless, int(Status.NONFINITE), status)
        status = jnp.where(valid, status, int(Status.INVALID_BOUNDS))
        row = History(point.f, point.g, verdict.multiplier, verdict.residual)
        history = _report(s.history, bar, now.nit, row)

        # The next point is a probe, a step, or another try at a usable start.
        running = (now.status == RUNNING) & (status == RUNNING)
        stepping, x = running & start.found, now.x
        if probe is not None:
            probe, beside = probe.request(problem, verdict, tol, monitor.idle, now.length)
            probe = probe._replace(pending=probe.pending & stepping)
            stepping, x = stepping & ~probe.pending, select(probe.pending, beside, x)
        spent = stepping & (now.nit >= max_steps)
        stepping, status = stepping & ~spent, jnp.where(spent, int(Status.MAX_STEPS), status)

        def step(now: _Proposal) -> _Proposal:
            memory = now.method if probes else now.method.value
            taken = method.step(problem, memory, trial, now.nit == 0, stepping)
            return _Proposal(
                x=taken.x,
                length=problem.distance(point.x, taken.x),
                mu=jnp.broadcast_to(jnp.asarray(taken.mu, x.dtype), now.mu.shape),
                restoring=jnp.asarray(taken.restoring),
                method=taken.state if probes else Unheld(taken.state),
                status=jnp.asarray(taken.status, jnp.int32),
                nit=now.nit + jnp.int32(taken.status == RUNNING),
                nhev=now.nhev + taken.products,
            )

        now = when(stepping, step, now._replace(x=x, status=status, nhev=now.nhev + passes))
        x = when(running & ~start.found, lambda _: start.next(problem, point), now.x)
        return _State(now._replace(x=x), start, monitor, probe, s.nfev + 1, history)

    blank, count = posed.blank_point(), jnp.int32(0)
    row = History(blank.f, blank.g, blank.g, blank.f)
    unfilled = History(*(jnp.full((settings.history, *a.shape), jnp.nan, a.dtype) for a in row))
    # In a batch, only a lane that is probing needs its method's state held still.
    state = method.init(posed) if probes else Unheld(method.init(posed))
    s = _State(
        _Proposal(
            posed.start,
            blank.f + jnp.nan,
            blank.g,
            jnp.asarray(False),
            state,
            jnp.int32(RUNNING),
            count,
            count,
        ),
        Start.blank(blank),
        Monitor.blank(posed),
        Probe.blank(posed) if probes else None,
        count,
        unfilled if settings.history else None,
    )
    s = loop(lambda s: s.proposal.status == RUNNING, iterate, s, v.isnan(posed.start).any())
    best, end = s.monitor.best, s.proposal
    best = best._replace(multiplier=reported_multiplier(posed, best, end.status, tol))
    return Outcome(best, end.status, end.nit, s.nfev, end.nhev, s.history)


def _report(history: History | None, bar: Array | None, nit: Array, row: History) -> History | None:
    if bar is not None:
        progress.report(bar, nit, row.residual)
    if history is None:
        return None
    here = jnp.arange(len(history.fun)) == nit
    return History(
        *(jnp.where(here, new[..., None], old.T).T for new, old in zip(row, history, strict=True))
    )
