"""The fitted curvature: each variable's own, until the steps show that they are coupled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select, when
from ..._arrays.vec import Vec
from ..._nlp import Curvature, OneRow, Point, Problem
from ..._resizing import convex
from ..general.method import Evaluation
from ..sqp.coupling import Coupling, Result
from ..sqp.source import FACTOR_COUPLED, FACTOR_SEPARABLE, Review, Supply
from . import coupled, separable
from .returns import Returns, Secant

# The model is only a model, so its own solve may be rough.
_ACCURACY = 0.03
# A start is near its answer if the rows balance all but this part of the slopes.
_NEAR = 0.3


class Secants(NamedTuple):
    base: Point  # the last accepted point
    steps: Array
    fit: separable.Fit
    memory: coupled.Memory | None  # None where the problem is proven separable
    seen_coupling: Array


def init(problem: Problem) -> Secants:
    one_row = problem._replace(rows=OneRow(False))
    point = one_row.blank_point()
    blank = _at(one_row, Returns(point, point.f + 1), point.x + 1, point.x + 1)
    return blank._replace(base=problem.blank_point())


def _at(problem: Problem, returns: Returns, span: Vec, length: Vec) -> Secants:
    memory = None if problem.structure.separable else coupled.init(problem, returns, span, length)
    fit, zero = separable.init(problem, returns, span), jnp.int32(0)
    return Secants(returns.point, zero, fit, memory, jnp.asarray(False))


def saved(s: Secants) -> tuple[Array, ...] | None:
    return None if s.memory is None else tuple(jax.tree.leaves((s.seen_coupling, s.memory)))


def _resumed(problem: Problem, now: Secants, review: Review) -> Secants:
    """With the coupled model of a warm start, if that is of this form and near its answer."""
    blank, treedef = jax.tree.flatten((now.seen_coupling, now.memory))
    old = problem.warm and problem.warm.secants
    if not old or [jnp.shape(a) for a in old] != [a.shape for a in blank]:
        return now

    def resume(s: Secants) -> Secants:
        leaves = [a.astype(b.dtype) for a, b in zip(old, blank, strict=True)]
        seen, memory = jax.tree.unflatten(treedef, leaves)
        # Rounding to the caller's type may have spoilt it, and a far too stiff model would stall.
        sound = jnp.isfinite(sum(a.sum() for a in old)) & (memory.curvature > 0).all()
        assert s.memory is not None
        sound &= (memory.curvature < coupled.STALE * s.memory.curvature).any()
        resumes = seen & sound & ~(review.imbalance(problem) > _NEAR)
        return select(resumes, s._replace(memory=memory, seen_coupling=seen), s)

    return when(review.first & problem.is_warm, resume, now)


def origin(s: Secants, trial: Point, accepted: Array) -> tuple[Point, Array]:
    return select(accepted, trial, s.base), jnp.asarray(False)


def products(result: Result | None) -> int:
    """Secants take none with the Hessian."""
    return 0


def supply(problem: Problem, s: Secants, review: Review, trial: Evaluation) -> Supply:
    of_rows = _supply if isinstance(problem.rows, OneRow) else _supply_several
    return of_rows(problem, s, review, trial.point)


def _supply_several(problem: Problem, s: Secants, review: Review, trial: Point) -> Supply:
    point, binds, one = review.point, (review.mu != 0).any(), jnp.ones_like(review.fall)
    weights = jnp.where(binds, review.mu, review.scale / len(review.mu))
    whole = _supply(
        problem._replace(rows=OneRow(False)),
        s._replace(base=s.base.surrogate(weights)),
        review._replace(point=point.surrogate(weights), mu=one * binds, scale=one),
        trial.surrogate(weights),
    )
    of_f, of_g, shape = whole.curvature
    if of_g is not None:
        # The rows whose slopes changed share the curvature, each by the size of its slope.
        curved = (trial.jac - s.base.jac).largest() > 0
        sizes = abs(point.jac).scaled(curved.astype(one.dtype))
        share = (of_g / sizes.rmv(jnp.abs(weights))).or_zero()
        of_g = (sizes * share).scaled(jnp.where(weights < 0, -one, one))
    proximal = convex.Proximal.of_dense_rows(
        problem, point, review.mu, review.scale, review.length, review.steps
    )
    curvature = Curvature(of_f, of_g, shape)
    curvature = convex.convexified(problem, point, curvature, review.mu, proximal)
    return whole._replace(
        curvature=curvature,
        g=point.g,
        state=lambda result: whole.state(result)._replace(base=point),
    )


def _supply(problem: Problem, s: Secants, review: Review, trial: Point) -> Supply:
    returns = Returns(review.point, review.scale)
    learned, overshot = _learn(problem, s._replace(steps=s.steps + 1), returns, review, trial)
    fresh = _at(problem, returns, review.typical, review.length)
    if learned.memory is not None and fresh.memory is not None:
        # No pair is kept from before the first step, so the rows need not be cleared.
        pairs = learned.memory.pairs._replace(pushes=fresh.memory.pairs.pushes)
        fresh = fresh._replace(memory=fresh.memory._replace(pairs=pairs))
    s = _resumed(problem, select(review.first, fresh, learned), review)
    overshot &= review.passed & ~s.seen_coupling

    curvature = separable.curvature(problem, returns, s.fit)
    if s.memory is None:
        return Supply(curvature, None, review.point.g, FACTOR_SEPARABLE, overshot, lambda _: s)
    curvature = select(s.seen_coupling, coupled.curvature(problem, returns, s.memory), curvature)
    zero = jnp.zeros_like(review.mu)
    coupling = Coupling(
        coupled.hessian(s.memory), s.memory.curvature, _ACCURACY, None, s.seen_coupling
    )
    factor = jnp.where(s.seen_coupling, FACTOR_COUPLED, zero + FACTOR_SEPARABLE)
    return Supply(curvature, coupling, review.point.g, factor, overshot, lambda _: s)


def _learn(
    problem: Problem, s: Secants, returns: Returns, review: Review, trial: Point
) -> tuple[Secants, Vec]:
    """Accepted or not, the trial's slopes refit the models."""
    accepted, mu, length = review.accepted, review.mu, review.length
    secant = Secant.between(returns, select(accepted | ~trial.finite, s.base, trial))

    def refit(_: tuple[separable.Fit, Vec]) -> tuple[separable.Fit, Vec]:
        return separable.refit(problem, returns, secant, s.fit, length, mu, accepted, s.steps)

    wanted = trial.finite & ~review.first & ~s.seen_coupling
    fit, overshot = when(wanted, refit, (s.fit, v.falses_like(length)))
    if s.memory is not None:
        shown = separable.shows_coupling(problem, returns, secant, mu, accepted, s.steps)
        s = s._replace(
            memory=coupled.remember(
                problem, returns, length, secant, s.memory, mu, s.steps, ~review.first
            ),
            seen_coupling=s.seen_coupling | (trial.finite & shown),
        )
    return s._replace(base=review.point, fit=fit), overshot
