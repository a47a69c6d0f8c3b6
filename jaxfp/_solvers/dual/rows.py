"""What the dual solver does differently for one row and for several. See also `sparse`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import when
from ..._arrays.vec import Vec
from ..._certificate import kkt, multipliers
from ..._nlp import Curvature, OneRow, Point, Problem, SparseRows
from ..._resizing import convex, elastic, multiplier, split
from ..._resizing.formula import Model, MoveLimits, mean_return, return_weights
from ..._resizing.multiplier import Allocation
from ..._solution import Status
from ..outcome import Outcome
from . import sample
from .sparse import Sparse
from .trial import Blame, Priced, Step, Trial

# The free variables hold less than this part of the resource only at a vertex of the box.
_VERTEX = 1e-3
# Variables offset each other if their net use is below this part of the resource.
_NET = 1e-3
# Rejections in a row after which every variable goes back: the slopes cannot show a hill between.
_REJECTIONS = 2
# From a warm start, the proximal term has faded as it would in so many steps.
_WARM = 4


class _Returns(NamedTuple):
    mean: Array  # with the sign of mu; never zero
    row_scale: Array
    vertex: Array  # no free variable fixes mu


class _Few:
    """All variables share the rows. Restoration minimises the violation, and all but forgets f."""

    def blame(self, _: Problem, step: Step, trial: Trial) -> Blame:
        return Blame(False, (step.rejections >= _REJECTIONS) | ~trial.foreseen)

    def has_rested(self, trial: Trial, idle: Array, margin: Array) -> Array:
        """Whether steps that could not meet the rows have done all that they can."""
        return (idle > 0) & (trial.verdict.stationarity <= margin**0.5)

    def proof(self, step: Step) -> Array:
        """The weights that would show a conflict."""
        return step.mu


class One(_Few):
    def blank(self, problem: Problem) -> _Returns:
        zero = problem.blank_point().f
        return _Returns(zero, zero, jnp.asarray(False))

    def price(
        self,
        problem: Problem,
        step: Step,
        point: Point,
        curvature: Curvature,
        tol: Array,
    ) -> Priced:
        """The start has no multiplier yet, so it takes the free variables' mean return."""
        p, rows, row_scale = problem.precision, problem.rows, problem.row_scale(point)
        weight, held = (
            kkt.free_size(problem, point.x),
            kkt.free_row_scale(problem, point, curvature, tol),
        )
        fall, use = point.grad.abs_mv(weight), point.jac.abs_mv(weight)
        point = point._replace(
            finite=jnp.isfinite(point.f / 4 + point.g / 4 + fall / 4 + use / 4),
            flat=jnp.where(rows.violation(point.g) > 0, use, fall) == 0,
        )
        mean = fall / use
        known = (mean > 0) & (mean < jnp.inf)
        mean = jnp.where(known, mean, 1)
        if rows.equality:
            side = jnp.where(step.mu == 0, -v.dot(point.grad * point.jac, weight), step.mu)
            mean = jnp.where(side < 0, -mean, mean)
        binds = known & (rows.equality | (point.g > -(p.tol**0.5) * held))
        # On a kink, the slopes are those of the side that the step's multiplier picked.
        smooth = jnp.logical_not(problem.on_kink)
        mu = jnp.where(step.is_first & smooth, problem.first_mu(jnp.where(binds, mean, 0)), step.mu)
        offsetting = abs(point.jac.mv(point.x)) < _NET * row_scale
        returns = _Returns(mean, row_scale, (use < _VERTEX * held) & smooth)
        return Priced(point, mu, jnp.asarray(True), offsetting, returns)

    def allocate(
        self, problem: Problem, step: Step, point: Point, model: Model, _: Array, active: Array
    ) -> tuple[Allocation, _Returns]:
        mean, row_scale, _vertex = step.memory
        model = model._replace(
            relax=not problem.structure.linear,
            # A tie between linear variables, broken only by rounding, must not send them far.
            floor=problem.precision.noise / jnp.where(row_scale > 0, row_scale, 1),
        )
        equality, fresh = bool(problem.rows.equality), step.is_first | step.restoring
        guess = sample.guess(model, equality, mean, row_scale, active & fresh)
        guess, scale = jnp.where(fresh, guess, step.mu), jnp.where(fresh, guess, mean)
        search = equality, guess, scale, row_scale, active
        if point.x.size < sample.LEAST:  # more passes follow, and vectors so small are cheap
            model = model._replace(limits=MoveLimits(model.limits.down, model.limits.up))
        plan = split.of(problem, point.x).solved(model, lambda a: multiplier.root(a, *search))
        return plan, step.memory

    def finish(
        self,
        problem: Problem,
        end: Outcome,
        memory: _Returns,
        evaluate: Callable[[Vec], tuple[Point, Curvature]],
        tol: Array,
    ) -> Outcome:
        """At a vertex a range of multipliers would do. Report the worth of one more unit."""
        best = end.best

        def refined(_: Array) -> Array:
            ends = multipliers.return_range(problem, evaluate(best.x)[0], None, tol)
            return multipliers.within(problem, *ends)

        loose = (memory.vertex & (best.multiplier != 0)) | (end.status == Status.INFEASIBLE)
        best = best._replace(multiplier=when(loose, refined, best.multiplier))
        mu = multipliers.without_slack(problem, best, end.status, tol)
        return end._replace(best=best._replace(multiplier=mu), nfev=end.nfev + loose)


class _Scales(NamedTuple):
    mean: Array  # each row's mean return
    row_scale: Array


class Several(_Few):
    def blank(self, problem: Problem) -> _Scales:
        return _Scales(*[problem.blank_point().g] * 2)

    def price(
        self,
        problem: Problem,
        step: Step,
        point: Point,
        curvature: Curvature,
        tol: Array,
    ) -> Priced:
        mu = multipliers.significant(problem, point, curvature, step.mu, tol)
        foreseen = problem.foresaw(point, step.memory.row_scale)
        return Priced(point, mu, foreseen, jnp.asarray(False), step.memory)

    def allocate(
        self, problem: Problem, step: Step, point: Point, model: Model, steps: Array, active: Array
    ) -> tuple[Allocation, _Scales]:
        first, old, row_scale = step.is_first, step.memory, problem.row_scale(point)
        # With only its amount for a length, the proximal term would pin a nearly empty variable.
        box, share = problem.box, model.limits.share.each(point.x)
        bend = abs(point.grad) / abs(model.curvature.of_f)
        share = v.minimum(v.where((bend > 0) & (bend < share), bend, share), box.upper - box.lower)
        length = v.where(box.fixed, 1, v.maximum(problem.sizes.amount(point.x), share))
        sizes = v.where(box.fixed, 0, return_weights(box, point.x, length, first))
        mean = mean_return(point.grad, point.jac, sizes, jnp.where(first, 1 / row_scale, old.mean))
        mean, row_scale = elastic.restrained(
            mean, row_scale, old.mean, old.row_scale, step.restoring
        )

        fresh = elastic.first_guess(problem, point, mean)
        mu = jnp.where(first, problem.first_mu(fresh), step.mu)
        steps += _WARM * problem.is_warm
        proximal = convex.Proximal.of_dense_rows(problem, point, mu, mean, length, steps)
        proximal = proximal._replace(beside_rows=0)
        curvature = convex.convexified(problem, point, model.curvature, mu, proximal)
        model = model._replace(curvature=curvature, length=length)
        guess = jnp.where(elastic.is_stale(problem, point, mu) & ~step.restoring, fresh, mu)
        search = problem.rows.equality, guess, mean, row_scale, active
        allocation = split.of(problem, point.x).solved(
            model, lambda a: elastic.allocate(a, *search)
        )
        return allocation, _Scales(mean, row_scale)

    def finish(self, problem: Problem, end: Outcome, _: Any, __: Any, tol: Array) -> Outcome:
        mu = multipliers.reported(problem, end.best, end.status, tol)
        return end._replace(best=end.best._replace(multiplier=mu))


Rules = One | Several | Sparse


def of(problem: Problem) -> Rules:
    if isinstance(problem.rows, SparseRows):
        return Sparse()
    return One() if isinstance(problem.rows, OneRow) else Several()
