"""Ask the certificate, the Farkas test and the ray test about a point, and keep the answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select, stored, when
from ..._arrays.vec import Vec
from ..._certificate import farkas, kkt, multipliers, ray, second_order
from ..._certificate.best import Record
from ..._certificate.second_order import Examination, Finding
from ..._certificate.success import Certificate, certify
from ..._nlp import Curvature, Point, Problem
from ..._solution import RUNNING, History, Status
from ..outcome import Options
from ..refusals import Refusals
from .evaluation import Derivatives
from .start import Start

# Rows are taken to be rounded by this part of `Problem.rounding` of their terms.
_OF_TERMS = 1 / 8


class Candidate(NamedTuple):
    x: Array
    y: Array
    start: Start
    at: Derivatives
    convex: Array | None  # along the face, by its factor. None without one
    slope: Array  # of the Lagrangian
    move: Array  # Newton's
    held_back: Array  # of the slopes, by the proximal term of the curvature


class Question(NamedTuple):
    offered: Array  # as the answer
    first: Array  # on its face
    diverged: Array  # y may prove a conflict
    rested: Array  # the violation has stopped falling
    escaped: Array  # x is beyond the horizon
    feasible: Array  # some point has met the rows
    otherwise: Array  # the status, if no test decides
    tol: Array


class Answer(NamedTuple):
    best: Record
    status: Array
    refusals: Refusals
    history: History | None
    residual: Array  # of the last point
    scaled_g: Array  # its largest, before rounding excused any
    saddle: Array  # it is one
    ray: Array  # f falls without end along one, if any point is feasible

    @classmethod
    def blank(cls, problem: Problem, history: History | None) -> "Answer":
        best, no, refusals = Record.blank(problem), jnp.asarray(False), Refusals.blank(problem)
        return cls(best, jnp.int32(RUNNING), refusals, history, best.f, best.f, no, no)

    def is_asked(self, ask: Question) -> Array:
        ends = (ask.otherwise != RUNNING) | (self.ray & ask.feasible)
        return ends | ask.offered | ask.escaped | ask.diverged


def judged(
    problem: Problem,
    options: Options,
    now: Candidate,
    ask: Question,
    counts: tuple[Array, Array],
    old: Answer,
) -> Answer:
    """`counts` are those of the evaluations and of the iterations."""
    problem, p = problem.near(Vec((now.x,))), problem.precision
    point = _point(problem, now)
    # A row whose variables are all zero may still need its multiplier, to hold them there.
    span = abs(now.at.jacobian).mv(now.start.reach(now.x))
    spanned = point._replace(scale=problem.row_scale(point) + span)
    now = now._replace(y=multipliers.significant(problem, spanned, None, now.y, p.eps))
    regular = ~_is_on_pole(problem, point, now)
    certificate = _certificate(problem, point, now, ask._replace(offered=ask.offered & regular))
    verdict, success, margin = certificate.verdict, certificate.success, jnp.maximum(ask.tol, p.tol)
    # The steps go on while they are closing a gap that rounded data would excuse.
    gaps = kkt.gaps(problem, point.g, now.y)
    scaled_g = jnp.where(gaps > 0, gaps / verdict.row_scale, 0).max()
    success &= (scaled_g <= ask.tol) | (~ask.first & (scaled_g > old.scaled_g / 2))

    opens = ray.is_unbounded(problem, point, verdict, ~old.ray, margin, ask.escaped)
    # Rounding may bend a flat direction of the Hessian downwards.
    bent = (now.at.hessian.sizes(abs(now.x)) * abs(now.x)).sum()
    opens &= ~(abs(v.dot(point.grad, point.x)) <= bent * max(problem.rounding, p.noise))
    unbounded = (opens | old.ray) & ask.feasible
    proof = problem, spanned, now.y, ask.rested
    proven = when(ask.diverged, lambda _: farkas.is_proven(*proof), ask.diverged)
    status = jnp.where(opens & (ask.otherwise == Status.STALLED), RUNNING, ask.otherwise)
    refusals, status, _ = old.refusals.after(problem, point, certificate, status, False)
    for code, ended in (
        (Status.NONSMOOTH, (status == Status.STALLED) & problem.structure.hides_kinks),
        (Status.UNBOUNDED, unbounded),
        (Status.INFEASIBLE, proven),
        (Status.SUCCESS, success),
    ):
        status = jnp.where(ended, int(code), status)

    # A failure returns the best point on a face if that was nearly right, and else the last.
    nearly = jnp.fmin(old.best.residual, p.tol**0.5)
    last = (status != RUNNING) & ~old.ray & ~(old.best.residual <= nearly)
    kept = stored(success | proven | opens | last | (regular & (verdict.residual <= nearly)))
    best = select(kept, Record.of(problem, point, verdict), old.best)
    history = options.recorded(old.history, *counts, point, verdict)
    saddle = certificate.finding.saddle
    return Answer(
        best, status, refusals, history, verdict.residual, scaled_g, saddle, old.ray | opens
    )


def _point(problem: Problem, now: Candidate) -> Point:
    (f, g, grad, _), x, eps = now.at.values, Vec((now.x,)), problem.precision.eps
    if problem.structure.quadratic:
        # On a bound, no change in its own variable could excuse a slope that is only rounding.
        level = abs(grad) < 4 * eps * now.at.hessian.sizes(abs(now.x))
        grad = jnp.where(level & problem.box.on_bound(x).blocks[0], 0, grad)
    point = problem.point(x, f, g, Vec((grad,)), now.at.jacobian.operator)
    rounding = now.at.terms * max(problem.rounding * _OF_TERMS, 4 * eps)
    if problem.structure.linear:  # a limit of about zero is often the rounding of a sum
        rounding = abs(now.at.jacobian).mv(now.start.reach(now.x)) * problem.precision.noise
    return point._replace(rounding=rounding)


def _is_on_pole(problem: Problem, point: Point, now: Candidate) -> Array:
    """Whether a row rises towards a bound, and is violated by more than its other scales allow.

    The slope at a pole is so steep that any violation would pass for rounding in x.
    """
    if problem.structure.linear:
        return jnp.asarray(False)
    (lower,), (upper,) = problem.box.lower.blocks, problem.box.upper.blocks
    size, jacobian = jnp.maximum(abs(now.x), now.start.unit), now.at.jacobian
    outward = jnp.where(now.x <= lower, -size, 0) + jnp.where(now.x >= upper, size, 0)
    free = jnp.where((now.x > lower) & (now.x < upper), size, 0)
    held = now.start.rows + now.at.terms + abs(jacobian).mv(free)
    violated = problem.rows.violation(point.g) > problem.precision.tol**0.5 * held
    return (violated & (point.g * jacobian.mv(outward) > 0)).any()


def _certificate(problem: Problem, point: Point, now: Candidate, ask: Question) -> Certificate:
    free = problem.box.free(point.x)

    def per_unit(length: Vec) -> Vec:
        return (v.lift(now.at.hessian.sizes)(length) / length).or_zero()

    def examine(active: Array) -> tuple[Finding, None]:
        error = max(problem.precision.eps**0.5, problem.rounding)
        sizes, times = per_unit(problem.typical(point)), v.lift(now.at.product)
        hessian = second_order.Hessian(lambda d: (times(d), None), sizes, error)
        test = Examination(problem, point, now.y, hessian, ask.tol)
        if now.convex is None:
            return test.resume(test.begin(), None, active)[0].finding, None
        gain = abs(v.where(free, Vec((now.slope * now.move,)), 0).sum()) / 2
        # The step shows no gain along a floor flatter than the proximal term, or off the face.
        floor = test.worth(v.where(free, Vec((now.held_back,)), test.descent))
        small = gain + jnp.where(jnp.abs(point.f) > kkt.MOVE * test.negligible, floor, 0)
        # Where f could pass for zero, the floor counts only over the variables' own sizes.
        near = v.where(free, abs(Vec((now.held_back * now.x,))), 0).sum()
        hidden = (near > jnp.abs(point.f) / kkt.MOVE) & ~test.is_zero
        return Finding(now.convex & (small <= test.negligible) & ~hidden, jnp.asarray(False)), None

    curvature = Curvature(per_unit(v.where(free, problem.sizes.size(point.x), 0)), None, None)
    return certify(problem, point, now.y, curvature, examine, ask.tol, ask.offered)
