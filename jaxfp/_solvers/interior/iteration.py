"""The loop: evaluate f and g, factor, solve, judge the point, and step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import Unheld, loop, select, when
from ..._arrays.linear import random_numbers
from ..._arrays.vec import Vec
from ..._nlp import Problem, Slopes
from ..._solution import RUNNING, Status
from ..._verdict import conflict, ray
from ..outcome import Options, Outcome, with_values_on_bounds
from . import barrier, direction, face, judge, start, system
from .algebra import Algebra
from .evaluation import Derivatives, Evaluator
from .face import Face
from .iterate import Iterate, Pairs
from .judge import Answer, Candidate, Question
from .scales import Scales
from .schedule import Schedule, Step, harmless
from .system import Errors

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
    faces = Face(first.x, y, pairs.exists)
    work = Unheld(Work(pairs.centred(first.x, y + 1, zero), faces, first.unit, y, zero))
    s = State(work, Schedule.blank(zero), Answer.blank(problem, history), ~no, no, nit, nfev)
    body = _Iteration(problem, pairs, evaluator, options, first)
    s = loop(lambda s: s.answer.status == RUNNING, body, s, jnp.isnan(first.x).any())

    best, status, doubt, history = s.answer[:4]
    mu = conflict.reported(problem, best, best.multiplier, status, options.tol)
    best = best._replace(multiplier=jnp.where(status == Status.IMPRECISE, doubt.weights, mu))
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
        at = self.evaluator.at(pairs.inside(x), jnp.where(s.fresh, 0, y))
        # Once f is known to fall along a ray, only a feasible point is still sought.
        pulled = at._replace(
            values=at.values._replace(grad=jnp.where(s.answer.ray, 0, at.values.grad))
        )
        work = when(s.fresh & running, functools.partial(self._centred, pulled), work)
        it, y = work.it, jnp.where(on_face, y, work.it.y)

        scales = self._scales(work, x, y, pulled, on_face)
        owed = (y * (at.values.g + pairs.slack(it.gaps))).sum()
        net = jnp.where(pairs.fixed, 0, abs(pulled.values.grad) * scales.size).sum()
        conflicts = owed > _DIVERGED * work.net
        net = jnp.where(on_face | conflicts, work.net, jnp.maximum(net, _NET_MEMORY * work.net))
        newton = system.newton(
            problem,
            self.evaluator.algebra,
            pairs,
            it,
            work.face,
            on_face,
            pulled,
            scales,
            net,
            plan.damping,
        )
        # Rows that the certificate finds nearly dependent do not conflict.
        rounding = jnp.where(s.answer.doubt.failures == 0, system.rounding(problem, scales), 0)
        way = direction.of(pairs, it, newton, on_face, scales.price, rounding)
        inertia = newton.factor.right_inertia
        convex = (on_face | (way.energy >= 0)) if inertia is None else inertia
        convex &= jnp.isfinite(way.change.x.sum() + way.change.y.sum())

        finite = jnp.isfinite(at.values.f + scales.worth + newton.errors.total)
        ask = self._question(s, x, at, scales, newton.errors, jnp.where(conflicts, owed, 0), finite)
        minimum = None if inertia is None else convex & (plan.damping <= harmless(problem))
        now = Candidate(x, y, at, minimum, newton.slope, way.change.x)
        judged = functools.partial(judge.judged, problem, self.options, now, ask, (s.nfev, s.nit))
        watched = bool(self.options.history) or self.options.bar is not None
        answer = when(running & (s.answer.is_asked(ask) | watched), judged, s.answer)
        going = running & (answer.status == RUNNING)

        stepping, error = going & ~on_face & convex, newton.errors.total / scales.worth
        lengths = barrier.Lengths.longest(way, error)
        if not (problem.structure.quadratic and problem.structure.linear):
            search = self.evaluator.values, at, scales, stepping
            lengths = barrier.searched(pairs, it, way, lengths, *search)
        stepping &= lengths.part > 0
        it = select(stepping, barrier.moved(pairs, it, way, lengths), it)
        step = Step(
            taken=stepping,
            whole=lengths.part > 0.1,
            long=(abs(way.change.x) / scales.size).max() * lengths.primal > 0.05,
            error=error,
            predicted=barrier.predicted(newton.errors, lengths, it) / scales.worth * pairs.count,
            total=newton.errors.total,
            may_end=~conflicts & ~answer.ray,
        )
        wrong = ~finite | (convex & face.is_wild(way.change, scales))
        saddle = ask.offered & answer.saddle
        of_face, concave = plan.after_face(problem, convex, wrong, saddle, answer.residual)
        plan = select(on_face, of_face, plan.after_barrier(problem, step, convex))

        faces = select(convex, face.moved(pairs, work.face, way.change, scales), work.face)
        faces = select(on_face, faces, Face.of(pairs, it.x, it.y, way.closing))
        work = Work(it, faces, *select(on_face, work[2:4], scales[:2]), net)
        fresh, scatters = answer.ray & ~s.answer.ray, on_face & concave
        moved = functools.partial(self._restarted, scales, fresh, plan.tries)
        work = when(going & (fresh | scatters), moved, work)
        counts = s.nit + going, s.nfev + 1 + lengths.trials
        plan = plan.afresh(fresh | scatters)
        return State(Unheld(work), plan, answer, fresh, ask.feasible, *counts)

    def _centred(self, at: Derivatives, work: Work) -> Work:
        size = jnp.maximum(work.size, abs(work.it.x))
        it, price, net = start.centred(self.pairs, work.it.x, size, at)
        return Work(it, work.face, size / _MEMORY**0.5, price / _MEMORY**0.5, net)

    def _scales(self, work: Work, x: Array, y: Array, at: Derivatives, on_face: Array) -> Scales:
        pairs, p, memory = self.pairs, self.problem.precision, jnp.where(on_face, 1, _MEMORY)
        size = jnp.maximum(abs(x), memory * work.size) + p.negligible
        price = jnp.maximum(abs(y), memory * work.price) + p.tiny**0.4
        below, above, _ = pairs.split(jnp.where(pairs.exists, work.it.gaps, jnp.inf))
        length = jnp.where(pairs.fixed, p.negligible, jnp.minimum(jnp.minimum(below, above), size))
        return Scales.of(at, size, price, length)

    def _question(
        self,
        s: State,
        x: Array,
        at: Derivatives,
        scales: Scales,
        errors: Errors,
        owed: Array,
        finite: Array,
    ) -> Question:
        """`owed` is the worth of a violation that may be a conflict, and otherwise zero."""
        problem, options, plan, largest = self.problem, self.options, s.schedule, abs(x).max()
        met = ray.shows_feasible(problem, at.values.g, scales.rows, largest, self.horizon)
        escaped, jammed = ~plan.on_face & (largest > self.horizon), plan.is_jammed
        # The tangents of curved rows speak only for a point that has come to rest.
        unsettled = errors.gap + (0 if problem.structure.linear else errors.total * _SETTLED**0.5)
        otherwise = jnp.int32(RUNNING)
        for code, ended in (
            (Status.STALLED, jammed | escaped | (~finite & ~plan.on_face)),
            (Status.MAX_STEPS, s.nit >= options.max_steps),
            (Status.NONFINITE, ~finite & s.fresh),
            (Status.INVALID_BOUNDS, ~problem.box.valid),
        ):
            otherwise = jnp.where(ended, int(code), otherwise)
        return Question(
            offered=(plan.face_steps > 0) & (s.answer.status == RUNNING),
            closing=plan.face_steps == 1,
            diverged=~plan.on_face & (owed > 0) & (jammed | (unsettled < _SETTLED * owed)),
            rested=jammed | (errors.total < _SETTLED * owed),
            escaped=escaped,
            feasible=s.feasible | (met & ~plan.on_face),
            otherwise=otherwise,
            tol=options.tol_after(4 * plan.tries - 4),
        )

    def _restarted(self, scales: Scales, fresh: Array, seed: Array, work: Work) -> Work:
        """From the start; or from beside a saddle, where no two variables are alike."""
        pairs, it = self.pairs, work.it
        move = _SCATTER * random_numbers(Vec((it.x,)), seed).blocks[0] * scales.length
        slack = pairs.slack(it.gaps) + _REOPENED * scales.rows
        x = jnp.where(fresh, self.first.x, it.x + jnp.where(pairs.fixed, 0, move))
        new = pairs.centred(x, slack, _REOPENED * scales.worth / pairs.count)
        new = new._replace(y=jnp.where(pairs.equality, it.y, new.y))
        return work._replace(it=new, size=jnp.where(fresh, self.first.unit, work.size))
