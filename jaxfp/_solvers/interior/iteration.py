"""The loop: evaluate f and g, factor, solve, judge the point, and step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import Unheld, loop, select, when
from ..._arrays.random import random_numbers
from ..._arrays.vec import Vec
from ..._certificate import farkas, ray
from ..._nlp import Problem, Slopes
from ..._solution import RUNNING, Status
from ..outcome import Options, Outcome, with_values_on_bounds
from . import barrier, direction, face, judge, start, system
from .algebra import Algebra
from .direction import Direction
from .evaluation import Derivatives, Evaluator
from .face import Face
from .iterate import Iterate, Pairs
from .judge import Answer, Candidate, Question
from .scales import Scales
from .schedule import Schedule, Step, harmless
from .system import System

# In one step, the scale of a variable or a multiplier falls to no less than this part; and f's.
_MEMORY, _NET_MEMORY = 0.25, 0.1
# The rows may conflict once their violation is worth this many times f. Their multipliers are put
# to the test when the gap is the next part of that.
_DIVERGED, _SETTLED = 1e3, 1e-5
# The move off a saddle, as a part of each variable's length, and the relative gap after it.
_SCATTER, _REOPENED = 0.1, 1e-4


class Work(NamedTuple):
    it: Iterate
    face: Face
    size: Array  # see `Scales`
    price: Array
    net: Array  # the scale of f


class State(NamedTuple):
    work: Unheld[Work]
    schedule: Schedule
    answer: Answer
    fresh: Array  # x has no multipliers yet
    feasible: Array  # some point has met the rows
    nit: Array
    nfev: Array


class _Model(NamedTuple):
    """Newton's, at the present point."""

    scales: Scales
    net: Array
    owed: Array  # the worth of a violation that may be a conflict, and otherwise zero
    system: System
    way: Direction
    convex: Array  # with its damping, so that the way leads down
    finite: Array


def solve(
    algebra: Algebra,
    problem: Problem,
    slopes: Slopes,
    options: Options,
    earlier: Outcome | None = None,
) -> Outcome:
    """It goes on with the counts and the history of an `earlier` solve."""
    pairs, evaluator = Pairs.of(problem), Evaluator(problem, algebra, slopes)
    first, y, no = start.found(problem, pairs, evaluator), problem.blank_rows(), jnp.asarray(False)
    zero, blank = (
        jnp.zeros((), y.dtype),
        (jnp.int32(0), jnp.int32(0), options.blank_history(problem)),
    )
    nit, nfev, history = blank if earlier is None else (earlier.nit, earlier.nfev, earlier.history)
    faces = (
        Face(first.x, y, pairs.exists) if problem.warm is None else start.warm_face(problem, pairs)
    )
    work = Unheld(Work(pairs.centred(first.x, y + 1, zero), faces, first.unit, y, zero))
    s = State(
        work,
        Schedule.blank(zero, problem.is_warm),
        Answer.blank(problem, history),
        ~no,
        no,
        nit,
        nfev,
    )
    body = _Iteration(problem, pairs, evaluator, options, first)
    s = loop(lambda s: s.answer.status == RUNNING, body, s, jnp.isnan(first.x).any())

    best, status, refusals, history = s.answer[:4]
    mu = farkas.reported(problem, best, best.multiplier, status, options.tol)
    best = best._replace(multiplier=jnp.where(status == Status.IMPRECISE, refusals.weights, mu))
    end = Outcome(best, status, s.nit, s.nfev + first.evaluations, s.nit + 1, history)
    if problem.structure.quadratic:
        return end
    return with_values_on_bounds(problem, slopes, end, best.x)


class _Iteration:
    def __init__(
        self,
        problem: Problem,
        pairs: Pairs,
        evaluator: Evaluator,
        options: Options,
        first: start.Start,
    ) -> None:
        self.problem, self.pairs, self.evaluator = problem, pairs, evaluator
        self.options, self.first = options, first
        largest = jnp.maximum(abs(first.x), first.unit).max()
        self.horizon = ray.horizon(problem, jnp.zeros_like(largest), largest, largest > 0)

    def __call__(self, s: State) -> State:
        problem, pairs, plan, work = self.problem, self.pairs, s.schedule, s.work.value
        on_face, running = plan.on_face, s.answer.status == RUNNING
        x, y = select(on_face, work.face[:2], work.it[:2])
        at = self.evaluator.at(pairs.inside(x), jnp.where(s.fresh & ~on_face, 0, y))
        # Once f is known to fall along a ray, only a feasible point is still sought.
        grad = jnp.where(s.answer.ray, 0, at.values.grad)
        sought = at._replace(values=at.values._replace(grad=grad))
        work = when(s.fresh & running, functools.partial(self._centred, sought, on_face), work)
        y = jnp.where(on_face, y, work.it.y)

        model = self._model(s, work, x, y, sought)
        ask, known = self._question(s, x, at, model), model.system.factor.right_inertia is not None
        minimum = model.convex & (plan.damping <= harmless(problem)) if known else None
        move = model.way.change.x
        newton = model.system.slope, move, model.scales.held_back(move, plan.damping)
        now = Candidate(x, y, self.first, at, minimum, *newton)
        judged = functools.partial(judge.judged, problem, self.options, now, ask, (s.nfev, s.nit))
        watched = bool(self.options.history) or self.options.bar is not None
        answer = when(running & (s.answer.is_asked(ask) | watched), judged, s.answer)
        going = running & (answer.status == RUNNING)

        it, step, trials = self._barrier_step(work.it, at, model, going & ~on_face)
        of_barrier = plan.after_barrier(problem, step, model.convex, answer.ray)
        faces, wrong = self._face_step(work.face, model)
        if problem.warm is not None:  # the barrier makes many pivots at once, and a face cannot
            pivots = face.pivots(pairs, work.face, faces, model.way.change, model.scales)
            wrong |= plan.is_warm & (plan.tries == 0) & pivots
        saddle = ask.offered & answer.saddle
        of_face, concave = plan.after_face(problem, model.convex, wrong, saddle, answer.residual)
        plan = select(on_face, of_face, of_barrier)
        faces = select(on_face, faces, Face.of(pairs, it.x, it.y, model.way.closing))
        work = Work(it, faces, *select(on_face, work[2:4], model.scales[:2]), model.net)

        fresh = (answer.ray & ~s.answer.ray) | s.schedule.goes_cold(model.finite)
        restarts = going & (fresh | (on_face & concave))
        work = when(restarts, functools.partial(self._restarted, model, fresh, plan.tries), work)
        counts = s.nit + going, s.nfev + 1 + trials
        return State(
            Unheld(work), plan.afresh(restarts, fresh), answer, fresh, ask.feasible, *counts
        )

    def _model(self, s: State, work: Work, x: Array, y: Array, at: Derivatives) -> _Model:
        problem, pairs, plan, it = self.problem, self.pairs, s.schedule, work.it
        scales = self._scales(work, x, y, at, plan.on_face)
        owed = (y * (at.values.g + pairs.slack(it.gaps))).sum()
        owed = jnp.where(owed > _DIVERGED * work.net, owed, 0)
        net = jnp.where(pairs.fixed, 0, abs(at.values.grad) * scales.size).sum()
        net = jnp.where(
            plan.on_face | (net == 0), work.net, jnp.maximum(net, _NET_MEMORY * work.net)
        )
        phase = self.first, work.face.binds, plan
        newton = system.newton(
            problem, self.evaluator.algebra, pairs, it, y, at, scales, net, *phase
        )

        rounding = system.rounding(problem, scales)
        way = direction.of(pairs, it, newton, plan.on_face, scales.price, rounding)
        convex = newton.factor.right_inertia
        convex = (plan.on_face | (way.energy >= 0)) if convex is None else convex
        convex &= jnp.isfinite(way.change.x.sum() + way.change.y.sum())
        finite = jnp.isfinite(at.values.f + scales.worth + newton.errors.total)
        return _Model(scales, net, owed, newton, way, convex, finite)

    def _barrier_step(
        self, it: Iterate, at: Derivatives, model: _Model, active: Array
    ) -> tuple[Iterate, Step, Array]:
        """Also returns the evaluations of the line search."""
        pairs, structure, way, scales = self.pairs, self.problem.structure, model.way, model.scales
        errors, active = model.system.errors, active & model.convex
        lengths = barrier.Lengths.longest(way, errors.total / scales.worth)
        if not (structure.quadratic and structure.linear):  # whose model is exact
            search = self.evaluator.values, at, scales, active
            lengths = barrier.searched(pairs, it, way, lengths, *search)
        active &= lengths.part > 0
        it = select(active, barrier.moved(pairs, it, way, lengths), it)
        step = Step(
            taken=active,
            part=lengths.part,
            travel=(abs(way.change.x) / scales.size).max() * lengths.primal,
            error=errors.total / scales.worth,
            predicted=barrier.predicted(errors, lengths, it) / scales.worth * pairs.number,
            total=errors.total,
        )
        return it, step, lengths.trials

    def _face_step(self, old: Face, model: _Model) -> tuple[Face, Array]:
        """Also returns whether the face is plainly wrong."""
        change, scales = model.way.change, model.scales
        new = select(
            model.convex, face.moved(self.pairs, old, change, scales, self.first.unit), old
        )
        return new, ~model.finite | (model.convex & face.is_wild(change, scales))

    def _centred(self, at: Derivatives, warm: Array, work: Work) -> Work:
        size = jnp.maximum(work.size, abs(work.it.x))
        it, price, net = start.centred(self.pairs, work.it.x, size, at)
        if self.problem.warm is not None:
            it = select(warm, start.near(self.problem, self.pairs, it, at), it)
        return Work(it, work.face, size / _MEMORY**0.5, price / _MEMORY**0.5, net)

    def _scales(self, work: Work, x: Array, y: Array, at: Derivatives, on_face: Array) -> Scales:
        pairs, p, memory = self.pairs, self.problem.precision, jnp.where(on_face, 1, _MEMORY)
        size = jnp.maximum(abs(x), memory * work.size) + p.negligible
        price = jnp.maximum(abs(y), memory * work.price) + p.tiny**0.4
        below, above, _ = pairs.split(jnp.where(pairs.exists, work.it.gaps, jnp.inf))
        length = jnp.where(pairs.fixed, p.negligible, jnp.minimum(jnp.minimum(below, above), size))
        return Scales.of(at, size, price, length)

    def _question(self, s: State, x: Array, at: Derivatives, model: _Model) -> Question:
        problem, options, plan, largest = self.problem, self.options, s.schedule, abs(x).max()
        scales, errors, owed, finite = model.scales, model.system.errors, model.owed, model.finite
        rows_at = Vec((x,)), at.values.g, at.jacobian.operator, scales.rows
        met = ray.is_feasible(problem, s.feasible | plan.on_face, *rows_at, self.horizon)
        escaped, jammed = ~plan.on_face & (largest > self.horizon), plan.is_jammed
        # The tangents of curved rows speak only for a point that has come to rest.
        unsettled = errors.gap + (0 if problem.structure.linear else errors.total * _SETTLED**0.5)
        otherwise = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, jammed | escaped | (~finite & ~plan.on_face & ~plan.is_warm)),
            (Status.MAX_STEPS, s.nit >= options.max_steps),
            (Status.NONFINITE, ~finite & s.fresh & ~plan.on_face),
            (Status.INVALID_BOUNDS, ~problem.box.valid),
        ):
            otherwise = jnp.where(ended, int(code), otherwise)
        return Question(
            offered=(plan.face_steps > 0) & (s.answer.status == RUNNING),
            first=plan.face_steps == 1,
            diverged=~plan.on_face & (owed > 0) & (jammed | (unsettled < _SETTLED * owed)),
            rested=jammed | (errors.total < _SETTLED * owed),
            escaped=escaped,
            feasible=s.feasible | (met & ~plan.on_face),
            otherwise=otherwise,
            tol=options.tol_after(4 * plan.tries - 4),
        )

    def _restarted(self, model: _Model, fresh: Array, seed: Array, work: Work) -> Work:
        """From the start; or from beside a saddle, where no two variables are alike."""
        pairs, it, scales = self.pairs, work.it, model.scales
        move = _SCATTER * random_numbers(Vec((it.x,)), seed).blocks[0] * scales.length
        slack = pairs.slack(it.gaps) + _REOPENED * scales.rows
        x = jnp.where(fresh, self.first.x, it.x + jnp.where(pairs.fixed, 0, move))
        new = pairs.centred(x, slack, _REOPENED * scales.worth / pairs.number)
        new = new._replace(y=jnp.where(pairs.equality, it.y, new.y))
        return work._replace(it=new, size=jnp.where(fresh, self.first.unit, work.size))
