"""The loop: evaluate f and g, test the point, and let the method step."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import loop, select, stored, when
from ..._certificate import kkt
from ..._nlp import Problem
from ..._solution import RUNNING, History, Status
from ..outcome import Options, Outcome, with_values_on_bounds
from ..pieces import Pieces
from . import rows
from .arrival import Arrival
from .curvature import Question
from .method import Evaluation, Method
from .start import Start
from .stopping import Monitor, pinned_after


class _Proposal(NamedTuple):
    """All that a step changes."""

    arrival: Arrival
    memory: Any  # the method's state, as its `value`
    status: Array
    nit: Array
    nhev: Array
    fresh: Array  # the method has not stepped since the start, or since a new one


class State(NamedTuple):
    proposal: _Proposal
    start: Start
    monitor: Monitor
    test: Any  # one of the classes of `curvature`
    nfev: Array
    history: History | None
    acceptable: Array | None  # see `Options`
    travel: Any = None  # see `pieces`


def solve(method: Method, test: Any, problem: Problem, pieces: Pieces, options: Options) -> Outcome:
    body = functools.partial(iterate, method, pieces, options)
    s = begin(method, test, problem, options)._replace(travel=pieces.blank())
    s = loop(lambda s: s.proposal.status == RUNNING, body, s, v.isnan(problem.start).any())
    nfev, secants = s.nfev + pieces.evaluations(s.travel), method.secants(s.proposal.memory.value)
    end = outcome(problem, s, options.tol)._replace(nfev=nfev, secants=secants)
    if problem.structure.piecewise:
        return with_values_on_bounds(problem, pieces.slopes, end, end.best.x)
    return end


def begin(method: Method, test: Any, problem: Problem, options: Options) -> State:
    blank, zero, test = problem.blank_point(), jnp.int32(0), test.blank(problem)
    no = jnp.asarray(False)
    arrival = Arrival(problem.start, blank.f + jnp.nan, problem.first_mu(blank.g), no, no, zero)
    first = _Proposal(
        arrival, test.memory(method.init(problem)), jnp.int32(RUNNING), zero, zero, ~no
    )
    history = options.blank_history(problem)
    blanks = Start.blank(blank), Monitor.blank(problem)
    return State(first, *blanks, test, zero, history, options.blank_count())


def iterate(method: Method, pieces: Pieces, options: Options, s: State) -> State:
    """Evaluate the proposed point, judge it, and propose the next."""
    now, arrival, tol = s.proposal, s.proposal.arrival, options.tol_after(s.acceptable)
    place = pieces.enter(arrival.x, s.travel, arrival.mu, tol, now.status == RUNNING, arrival.unmet)
    posed, slopes, arrival = place.problem, place.slopes, arrival._replace(x=place.x)
    problem = posed.unhoisted(s.nfev >= 0).near(arrival.x)

    lengths = functools.partial(method.lengths, problem, now.memory.value)
    test, seen = s.test.evaluate(problem, slopes, arrival, lengths, s.nfev)
    point, rules = seen.trial.point, rows.of(problem)
    start, hopeless = s.start.take(problem, point)
    mu = rules.multiplier(point, seen.curvature, arrival._replace(mu=place.mu), tol)
    active = (now.status == RUNNING) & start.found
    test, judged = test.judge(problem, seen, Question(mu, tol, active))
    verdict = judged.certificate.verdict
    closing = kkt.is_closing(problem, point, verdict, s.monitor.g, tol)
    offered = ~closing & ~start.beats(problem, point, verdict)
    monitor, finding = s.monitor.observe(problem, start, judged, offered, arrival, tol)
    status = jnp.where(hopeless, int(Status.NONFINITE), finding.status)
    status = stored(jnp.where(posed.box.valid, status, int(Status.INVALID_BOUNDS)))
    history = options.recorded(s.history, s.nfev, now.nit, point, verdict)

    # The next point is a new start, a probe, a step, or another try at a usable start.
    running = (now.status == RUNNING) & (status == RUNNING)
    restarts = running & (finding.escapes | finding.again)
    going = running & start.found & ~restarts
    # A probe would repeat the gap that the steps are closing, and so let it pass for rounding.
    asks = going & ~(closing & (verdict.residual <= tol))
    test, probing, beside = test.request(problem, judged, monitor.idle, arrival.length, tol, asks)
    stepping = going & ~probing
    spent = (stepping | restarts) & (now.nit >= options.max_steps)
    x = v.where(finding.escapes, judged.beside, select(probing, beside, arrival.x))
    now = now._replace(
        arrival=arrival._replace(x=x),
        status=jnp.where(spent, int(Status.MAX_STEPS), status),
        nit=now.nit + (restarts & ~spent),
        nhev=now.nhev + seen.passes + judged.products,
        fresh=now.fresh | restarts,
    )
    stepping &= ~spent
    problem, travel = pieces.ahead(problem, place, s.travel, point)
    trial = seen.trial._replace(final=verdict.residual <= tol)
    now = when(stepping, functools.partial(_step, method, problem, options, trial, stepping), now)
    x = when(running & ~start.found, lambda _: start.next(problem, point), now.arrival.x)
    now = now._replace(arrival=now.arrival._replace(x=x))
    count = options.counted(s.acceptable, verdict.residual, monitor.idle, stepping)
    return State(now, start, monitor.afresh(restarts), test, s.nfev + 1, history, count, travel)


def _step(
    method: Method,
    problem: Problem,
    options: Options,
    trial: Evaluation,
    active: Array,
    now: _Proposal,
) -> _Proposal:
    x = trial.point.x
    taken = method.step(problem, now.memory.value, trial, now.fresh, active)
    status = jnp.int32(taken.status)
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


def outcome(problem: Problem, s: State, tol: Array) -> Outcome:
    best, end = s.monitor.best, s.proposal
    mu = rows.of(problem).reported(best, end.arrival, end.status, tol)
    mu = jnp.where(end.status == Status.IMPRECISE, s.monitor.refusals.weights, mu)
    best = best._replace(multiplier=mu)
    return Outcome(best, end.status, end.nit, s.nfev, end.nhev, s.history)
