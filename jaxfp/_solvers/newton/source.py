"""The damped Hessian B, and how the damping, the stretch and the trust region adapt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem
from ..general.method import Evaluation
from ..sqp.coupling import Coupling, Result
from ..sqp.source import FACTOR_COUPLED, Review, Supply

# The figures below were chosen on the coupled benchmarks; a factor of 2 in any changes little.
_POOR, _STEEP = 0.4, 1.15  # ratios; on an exponential it is 1.26
_RELAX, _STIFFEN, _MOST_DAMPING = 0.1, 3.0, 10.0
# A random product overstates the diagonal of a dense Hessian.
_DIAGONAL_PART = 0.3
_FINEST, _COARSEST, _CAUTION = 0.01, 0.15, 0.25
# In a narrow valley, the slope along the floor is a small part of the whole.
_FINAL_ACCURACY = 1e-4
# The trust region: the widest, after negative curvature, and its growth from there.
_WIDEST, _CONCAVE, _WIDER = FACTOR_COUPLED - 1, 0.5, 1.5


class Damping(NamedTuple):
    damping: Array
    stretch: Array
    predicted: Array  # the fall over the step on trial, without the damping; 0 if unknown
    effective: Array  # the damping that would equal the curvature along that step
    violated: Array  # at its origin
    effort: Array  # see `Result`
    radius: Array  # of the trust region, relative to each variable's length


def init(problem: Problem) -> Damping:
    zero = jnp.zeros((), problem.start.dtype)
    return Damping(zero, zero, zero, zero, jnp.asarray(False), jnp.int32(0), zero + _WIDEST)


def origin(s: Damping, trial: Point, accepted: Array) -> tuple[Point, Array]:
    """Also whether to return to the last accepted point first, whose derivatives are not kept."""
    return trial, ~accepted


def products(result: Result) -> Array:
    return result.products


def supply(problem: Problem, s: Damping, review: Review, trial: Evaluation) -> Supply:
    assert trial.curvature is not None and trial.hessian is not None
    point, first = review.point, review.first & jnp.logical_not(trial.final | problem.is_warm)
    violated = (problem.rows.violation(point.g) > 0).any()
    imbalance = review.imbalance(problem)
    damping, stretch = _adapt(problem, s, review, violated, imbalance)
    damping = jnp.where(trial.final, problem.precision.eps, damping)
    stretch = jnp.where(trial.final, 1, stretch)
    mu = review.mu
    hessian, rows = trial.hessian(mu), v.where(first, 0, trial.curvature.at(jnp.abs(mu)))
    # The first step has no H: like the paper's, it takes every return to be a power of x.
    slopes = v.where(first, abs(point.grad), problem.slope_size(point, mu))
    slopes = v.where(
        slopes > 0, slopes, problem.slope_size(point, review.scale / review.scale.size)
    )
    metric = slopes / review.length + rows
    metric = v.where(metric > 0, v.minimum(metric, problem.precision.largest / 64), 1)
    diagonal = (_DIAGONAL_PART * rows + metric * damping) / stretch

    def damped(d: Vec) -> Vec:
        return (hessian(d) + metric * d * damping) / stretch

    def state(result: Result | None) -> Damping:
        assert result is not None
        move, solved = result.allocation.move, result.products > 0
        size = (metric * move * move).sum() / stretch
        return Damping(
            damping * jnp.where(result.settled | ~review.accepted, 1, _STIFFEN / _RELAX),
            stretch,
            jnp.where(solved, damping * size / 2 - result.value, 0),
            jnp.where(solved, -2 * result.value / size, 0),
            violated,
            result.effort,
            jnp.where(result.concave, _CONCAVE, jnp.minimum(_WIDER * s.radius, _WIDEST)),
        )

    applies = ~first & (~review.restoring | trial.final)
    accuracy = jnp.where(trial.final, _FINAL_ACCURACY, _forcing_term(problem, review, imbalance))
    caution = jnp.where(applies, _CAUTION, 1).astype(damping.dtype)
    effort = s.effort, review.length * (2 * s.radius)
    coupling = Coupling(damped, diagonal, accuracy, caution, applies, trial.final, *effort)
    linear = trial.curvature.of_g is None
    g = point.g if linear else jnp.where(point.g > 0, stretch, 1) * point.g
    return Supply(Curvature(diagonal, None, None), coupling, g, 1 + s.radius, None, state)


def _adapt(
    problem: Problem, s: Damping, review: Review, violated: Array, imbalance: Array
) -> tuple[Array, Array]:
    """The damping and the stretch for the next step."""
    point, p = review.point, problem.precision
    rounding = p.noise * (jnp.abs(point.f) + (jnp.abs(review.mu) * problem.row_scale(point)).sum())
    clear = s.predicted > 100 * rounding
    ratio = jnp.where(clear, review.fall / s.predicted, 1)
    poor = ~review.accepted | (review.passed & (ratio < _POOR))
    most = jnp.where(review.steps == 1, imbalance, jnp.inf)
    damping = jnp.where(review.passed, jnp.fmin(_RELAX * s.damping, most), s.damping)
    damping = jnp.where(poor, jnp.fmax(_STIFFEN * s.damping, s.effective / 2), damping)
    first = jnp.where(problem.is_warm, jnp.fmin(imbalance, 1) * _RELAX, 1)
    damping = jnp.where(review.first, first, jnp.clip(damping, p.eps, _MOST_DAMPING))
    if problem.structure.quadratic:
        return damping, jnp.ones_like(damping)
    short = ((point.descent(review.mu)) * review.move).sum() > 0
    steep = review.passed & clear & short & (ratio * s.stretch > _STEEP)
    steep &= (violated == s.violated) | problem.structure.linear
    return damping, jnp.where(steep, 2 * s.stretch, 1)


def _forcing_term(problem: Problem, review: Review, imbalance: Array) -> Array:
    """How closely to solve the model: loosely at first, as its active set will still change."""
    error = jnp.fmin(imbalance, (abs(review.move) / review.length).max())
    cold = jnp.fmax(jnp.fmin(jnp.sqrt(error) / 2, _COARSEST), _FINEST)
    # From a warm start the set is nearly known, and quadratic convergence pays.
    warm = jnp.fmin(jnp.fmax(imbalance / 10, _FINAL_ACCURACY), cold)
    return jnp.where(problem.is_warm, warm, cold)
