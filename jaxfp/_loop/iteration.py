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
from . import gain, kkt, progress
from .evaluation import Slopes, evaluate
from .probe import Probe
from .start import Start
from .stopping import Monitor, Record, is_pinned, reported_multiplier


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
    pinned: Array  # how many steps in a row have been very short, at a kink
    method: Any
    status: Array
    nit: Array
    nhev: Array


class State(NamedTuple):
    proposal: _Proposal
    start: Start
    monitor: Monitor
    evidence: gain.Evidence
    probe: Probe | None
    nfev: Array
    history: History | None


def solve(
    problem: Problem, slopes: Slopes, settings: Settings, tol: Array, max_steps: Array
) -> Outcome:
    bar = progress.Bar() if settings.progress else None
    body = functools.partial(iterate, problem, slopes, settings.method, tol, max_steps, bar)
    s = begin(problem, settings.method, settings.history)
    s = loop(lambda s: s.proposal.status == RUNNING, body, s, v.isnan(problem.start).any())
    end = outcome(problem, s, tol)
    if bar is not None:
        bar.close(end.nit)
    if not problem.structure.piecewise:
        return end
    best = end.best  # whose f and g were taken just inside the box, and may jump
    inside = problem.just_inside(best.x)
    beside = (abs(inside - best.x) > 0).any()
    f, g = when(beside, lambda _: slopes(best.x)[1], (best.f, best.g))
    defined = jnp.isfinite(f) & jnp.isfinite(g).all() | ~jnp.isfinite(best.residual)
    best = select(defined, best._replace(f=f, g=g), best._replace(x=inside))
    return end._replace(best=best, nfev=end.nfev + beside)


def begin(problem: Problem, method: Method, history: int) -> State:
    probes = method.curvature is not None and not problem.exact
    blank, count = problem.blank_point(), jnp.int32(0)
    row = History(blank.f, blank.g, blank.g, blank.f)
    unfilled = History(*(jnp.full((history, *a.shape), jnp.nan, a.dtype) for a in row))
    first = _Proposal(
        x=problem.start,
        length=blank.f + jnp.nan,
        mu=blank.g,
        restoring=jnp.asarray(False),
        pinned=count,
        # In a batch, only a lane that is probing needs its method's state held still.
        method=method.init(problem) if probes else Unheld(method.init(problem)),
        status=jnp.int32(RUNNING),
        nit=count,
        nhev=count,
    )
    return State(
        first,
        Start.blank(blank),
        Monitor.blank(problem),
        gain.Evidence.blank(blank),
        Probe.blank(problem) if probes else None,
        count,
        unfilled if history else None,
    )


def iterate(
    posed: Problem,
    slopes: Slopes,
    method: Method,
    tol: Array,
    max_steps: Array,
    bar: progress.Bar | None,
    s: State,
) -> State:
    """Evaluate the proposed point, judge it, and propose the next."""
    now, probe, monitor = s.proposal, s.probe, s.monitor
    box = unhoisted(s.nfev >= 0, (posed.lower, posed.upper, posed.below_zero))
    problem = posed._replace(lower=box[0], upper=box[1], below_zero=box[2]).near(now.x)
    probes = probe is not None

    lengths = functools.partial(method.lengths, problem, now.method if probes else now.method.value)
    trial, curvature, passes = evaluate(problem, slopes, now.x, now.mu, lengths, s.nfev)
    trusted = jnp.asarray(True)
    if probe is not None:
        # The first probe changes what the residual measures.
        least = jnp.where(probe.is_first, jnp.inf, monitor.least_residual)
        monitor = monitor._replace(least_residual=least)
        probe = probe.take(problem, trial.point, now.length, now.mu)
        trial, curvature, trusted = Evaluation(probe.origin), probe.curvature, ~probe.stale
    point = trial.point

    start, hopeless = s.start.take(problem, point)
    verdict = kkt.judge(problem, point, curvature, now.mu, tol)
    passed = (verdict.residual <= tol) & start.found & ~start.beats(problem, point, verdict)
    evidence, due, final = s.evidence, passed, jnp.asarray(False)
    if curvature is not None:
        h = abs(curvature.at(verdict.multiplier)) if probe is None else probe.secant
        moved = True if s.probe is None else ~s.probe.pending
        evidence, due, final = evidence.take(
            problem, point, h, verdict, tol, passed, now.length, moved
        )
        trial = trial._replace(final=final if posed.exact else passed & ~due)
        if probes and not problem.several:
            offsetting = gain.offsetting(problem, point, h)
            due, trial = due & ~offsetting.any(), trial._replace(offsetting=offsetting)
    monitor, status = monitor.observe(
        problem,
        start,
        point,
        verdict,
        tol,
        due & trusted,
        final,
        now.length,
        now.restoring,
        now.pinned,
    )
    status = jnp.where(hopeless, int(Status.NONFINITE), status)
    status = jnp.where(posed.valid, status, int(Status.INVALID_BOUNDS))
    row = History(point.f, point.g, verdict.multiplier, verdict.residual)
    history = None if s.history is None else _recorded(s.history, now.nit, row)
    if bar is not None:
        bar.report(s.nfev, now.nit, max_steps, verdict.residual)

    # The next point is a probe, a step, or another try at a usable start.
    running = (now.status == RUNNING) & (status == RUNNING)
    stepping, x = running & start.found, now.x
    if probe is not None:
        probe, beside = probe.request(problem, verdict, tol, monitor.idle, now.length, due)
        probe = probe._replace(pending=probe.pending & stepping)
        stepping, x = stepping & ~probe.pending, select(probe.pending, beside, x)
    spent = stepping & (now.nit >= max_steps) & ~final
    stepping, status = stepping & ~spent, jnp.where(spent, int(Status.MAX_STEPS), status)

    def step(now: _Proposal) -> _Proposal:
        memory = now.method if probes else now.method.value
        taken = method.step(problem, memory, trial, now.nit == 0, stepping)
        length, status = problem.distance(point.x, taken.x), jnp.int32(taken.status)
        if problem.exact and not problem.structure.separable:
            little = taken.gain <= gain.negligible(problem, point, h, verdict.multiplier, tol)
            status = jnp.where(now.nit >= max_steps, int(Status.MAX_STEPS), status)
            status = jnp.where(final & little, int(Status.SUCCESS), status)
        pinned = now.pinned
        if problem.structure.piecewise:
            short = is_pinned(problem, point.x, taken.x, tol) & (taken.kinked | (pinned > 0))
            pinned = jnp.where(short, pinned + 1, 0)
        return _Proposal(
            x=taken.x,
            length=length,
            mu=jnp.broadcast_to(jnp.asarray(taken.mu, x.dtype), now.mu.shape),
            restoring=jnp.asarray(taken.restoring),
            pinned=pinned,
            method=taken.state if probes else Unheld(taken.state),
            status=status,
            nit=now.nit + jnp.int32(status == RUNNING),
            nhev=now.nhev + taken.products,
        )

    now = when(stepping, step, now._replace(x=x, status=status, nhev=now.nhev + passes))
    x = when(running & ~start.found, lambda _: start.next(problem, point), now.x)
    return State(now._replace(x=x), start, monitor, evidence, probe, s.nfev + 1, history)


def outcome(problem: Problem, s: State, tol: Array) -> Outcome:
    best, end = s.monitor.best, s.proposal
    best = best._replace(multiplier=reported_multiplier(problem, best, end.status, tol))
    return Outcome(best, end.status, end.nit, s.nfev, end.nhev, s.history)


def _recorded(history: History, nit: Array, row: History) -> History:
    here = jnp.arange(len(history.fun)) == nit
    return History(
        *(jnp.where(here, new[..., None], old.T).T for new, old in zip(row, history, strict=True))
    )
