"""The loop: evaluate f and g, test the point, and let the method step."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import cheap_when, loop, select, when
from ..._methods.base import Method
from ..._nlp import Problem
from ..._solution import RUNNING, History, Status
from ..._verdict import conditioning, kkt
from ..outcome import Options, Outcome, with_values_on_bounds
from ..pieces import Pieces
from . import rows
from .arrival import Arrival
from .curvature import Confirmation, Escape, Judged, Seen
from .start import Start
from .stopping import Monitor, pinned_after


class _Proposal(NamedTuple):
    """All that a step changes."""

    arrival: Arrival
    memory: Any  # the method's state, as its `value`
    status: Array
    nit: Array
    nhev: Array
    fresh: Array  # the method has not stepped since the start, or since a saddle


class State(NamedTuple):
    proposal: _Proposal
    start: Start
    monitor: Monitor
    doubt: Any  # see `conditioning`
    test: Any  # one of the classes of `curvature`
    nfev: Array
    history: History | None
    travel: Any = None  # see `pieces`


def solve(method: Method, test: Any, problem: Problem, pieces: Pieces, options: Options) -> Outcome:
    body = functools.partial(iterate, method, pieces, options)
    s = begin(method, test, problem, options)._replace(travel=pieces.blank())
    s = loop(lambda s: s.proposal.status == RUNNING, body, s, v.isnan(problem.start).any())
    end = outcome(problem, s, options.tol)._replace(nfev=s.nfev + pieces.evaluations(s.travel))
    if problem.structure.piecewise:
        return with_values_on_bounds(problem, pieces.slopes, end, end.best.x)
    return end


def begin(method: Method, test: Any, problem: Problem, options: Options) -> State:
    blank, zero, test = problem.blank_point(), jnp.int32(0), test.blank(problem)
    no = jnp.asarray(False)
    arrival = Arrival(problem.start, blank.f + jnp.nan, blank.g, no, no, zero)
    first = _Proposal(
        arrival, test.memory(method.init(problem)), jnp.int32(RUNNING), zero, zero, ~no
    )
    history = options.blank_history(problem)
    blanks = Start.blank(blank), Monitor.blank(problem), conditioning.blank(problem)
    return State(first, *blanks, test, zero, history)


def iterate(method: Method, pieces: Pieces, options: Options, s: State) -> State:
    """Evaluate the proposed point, judge it, and propose the next."""
    now, arrival, tol = s.proposal, s.proposal.arrival, options.tol
    place = pieces.enter(arrival.x, s.travel, arrival.mu, tol, now.status == RUNNING, arrival.unmet)
    posed, slopes, arrival = place.problem, place.slopes, arrival._replace(x=place.x)
    problem = posed.unhoisted(s.nfev >= 0).near(arrival.x)

    lengths = functools.partial(method.lengths, problem, now.memory.value)
    test, seen = s.test.evaluate(problem, slopes, arrival, lengths, s.nfev)
    start, hopeless = s.start.take(problem, seen.trial.point)
    judged = _judge(problem, seen, arrival._replace(mu=place.mu), start, tol)
    test, confirmed = test.confirm(problem, judged, arrival.length, tol)
    monitor, status = s.monitor.observe(problem, start, judged, confirmed, arrival, tol)
    passed = (now.status == RUNNING) & (confirmed.success | confirmed.final)
    point, mu = judged.point, judged.verdict.multiplier
    doubt, passed, status = s.doubt.after(problem, point, mu, tol, passed, status)
    confirmed = confirmed._replace(final=confirmed.final & passed)
    status = jnp.where(hopeless, int(Status.NONFINITE), status)
    status = jnp.where(posed.box.valid, status, int(Status.INVALID_BOUNDS))
    history = options.recorded(s.history, s.nfev, now.nit, judged.point, judged.verdict)

    # The next point is a probe, a step, or another try at a usable start.
    running = (now.status == RUNNING) & (status == RUNNING)
    test, probing, beside = test.request(
        problem, judged, confirmed.due, monitor.idle, arrival.length, tol, running & start.found
    )
    stepping = running & start.found & ~probing
    spent = stepping & (now.nit >= options.max_steps) & jnp.logical_not(confirmed.final)
    arrival = arrival._replace(x=select(probing, beside, arrival.x))
    status = jnp.where(spent, int(Status.MAX_STEPS), status)
    now = now._replace(arrival=arrival, status=status, nhev=now.nhev + seen.passes)
    stepping &= ~spent
    problem, travel = pieces.ahead(problem, place, s.travel, judged.point)
    now = when(
        stepping, functools.partial(_step, method, problem, options, confirmed, stepping), now
    )
    x = cheap_when(
        running & ~start.found, lambda _: start.next(problem, judged.point), now.arrival.x
    )
    now = now._replace(arrival=now.arrival._replace(x=x))
    test, escape = test.escape(problem, judged, tol, passed & (now.status == Status.SUCCESS))
    if escape is not None:
        now, monitor = _escaped(now, escape, options), monitor.afresh(escape.found)
    return State(now, start, monitor, doubt, test, s.nfev + 1, history, travel)


def _judge(problem: Problem, seen: Seen, arrival: Arrival, start: Start, tol: Array) -> Judged:
    point, curvature = seen.trial.point, seen.curvature
    mu, cornered = rows.of(problem).multiplier(point, curvature, arrival, tol)
    stationarity = kkt.slope_errors(problem, point, curvature, mu).max()
    resource = kkt.held_resource(problem, point, curvature)
    verdict = kkt.verdict(problem, point, mu, resource, stationarity)
    passed = (verdict.residual <= tol) & start.found & ~start.beats(problem, point, verdict)
    return Judged(seen, verdict, passed, cornered)


def _step(
    method: Method,
    problem: Problem,
    options: Options,
    confirmed: Confirmation,
    active: Array,
    now: _Proposal,
) -> _Proposal:
    x = confirmed.trial.point.x
    taken = method.step(problem, now.memory.value, confirmed.trial, now.fresh, active)
    status = jnp.where(now.nit >= options.max_steps, int(Status.MAX_STEPS), jnp.int32(taken.status))
    done = confirmed.final & (taken.predicted_reduction <= confirmed.trial.negligible)
    status = jnp.where(done, int(Status.SUCCESS), status)
    arrival = Arrival(
        x=taken.x,
        length=problem.sizes.distance(x, taken.x),
        mu=jnp.broadcast_to(jnp.asarray(taken.mu, x.dtype), now.arrival.mu.shape),
        restoring=jnp.asarray(taken.restoring),
        unmet=jnp.asarray(taken.unmet),
        pinned=pinned_after(problem, now.arrival.pinned, x, taken, options.tol),
    )
    nit, nhev = now.nit + jnp.int32(status == RUNNING), now.nhev + taken.products
    return _Proposal(arrival, type(now.memory)(taken.state), status, nit, nhev, jnp.asarray(False))


def _escaped(now: _Proposal, escape: Escape, options: Options) -> _Proposal:
    """Start anew beside a saddle."""
    going = escape.found & (now.nit < options.max_steps)
    status = jnp.where(going, RUNNING, jnp.where(escape.found, int(Status.MAX_STEPS), now.status))
    arrival = now.arrival._replace(x=v.where(going, escape.x, now.arrival.x))
    nit, nhev = now.nit + going, now.nhev + escape.products
    return _Proposal(arrival, now.memory, status, nit, nhev, now.fresh | going)


def outcome(problem: Problem, s: State, tol: Array) -> Outcome:
    best, end = s.monitor.best, s.proposal
    mu = rows.of(problem).reported(best, end.arrival, end.status, tol)
    best = best._replace(multiplier=s.doubt.reported(mu, end.status))
    return Outcome(best, end.status, end.nit, s.nfev, end.nhev, s.history)
