"""Accept or reject the last step, and set the move limits by the outcome."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select, stored, when
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem
from ..._resizing.formula import return_weights
from ..general.method import Evaluation
from . import kinks, rows
from .limits import Limits
from .merit import Merit
from .source import Review


class Iterate(NamedTuple):
    x: Vec  # the last accepted point
    scale: Array  # the mean return there, with the sign of mu; never zero
    merit: Merit
    limits: Limits
    # Exact derivatives are not kept, so after a rejection the next trial is x again.
    returning: Array
    steps: Array  # that passed
    source: Any  # the state of the source of curvature
    kinks: kinks.Kinks | None  # None unless f or g branches on x


def review(
    problem: Problem, source: Any, s: Iterate, evaluation: Evaluation, first: Array, active: Array
) -> tuple[Iterate, Review]:
    trial, merit, rules = evaluation.point, s.merit, rows.of(problem)
    stepped, foreseen = ~first & ~s.returning, merit.foresaw(problem, trial)
    restoration = functools.partial(rules.restoration, merit, s.scale)
    improves = merit.accepts(problem, trial, s.scale, restoration, rules.rounding(merit))
    passed = stored(stepped & foreseen & (improves | evaluation.final))
    accepted = ~stepped | passed
    point, returning = source.origin(s.source, trial, accepted)

    typical = problem.typical(point)
    limits = select(passed, s.limits.accepted(problem, s.x, trial.x), s.limits)
    limits = select(first, Limits.blank(typical), limits)
    limits = when(active & ~accepted, functools.partial(_rejected, problem, s, trial), limits)
    limits, seen = _at_kinks(problem, s, trial, limits, stepped & trial.finite)

    weight = return_weights(problem.box, point.x, typical, first)
    scale = jnp.where(returning, s.scale, rules.scale(merit, s.scale, point, weight, first))
    steps = jnp.where(first, 0, s.steps + passed)
    told = Review(
        point=point,
        first=first,
        passed=passed,
        accepted=accepted,
        move=trial.x - s.x,
        fall=merit.fall(trial),
        mu=jnp.where(
            first, problem.first_mu(rules.first_guess(point, scale)), rules.usual(merit, scale)
        ),
        restoring=rules.restoring(merit) & ~first,
        scale=scale,
        length=limits.length(problem, point.x),
        typical=typical,
        steps=steps,
    )
    merit = select(first, Merit.at(trial), merit.after(trial, passed))
    x = v.where(accepted, trial.x, s.x)
    return Iterate(x, scale, merit, limits, returning, steps, s.source, seen), told


def _rejected(problem: Problem, s: Iterate, trial: Point, limits: Limits) -> Limits:
    unforeseen = trial.finite & ~s.merit.foresaw(problem, trial)
    slope = rows.of(problem).harm(s.merit, s.scale, trial, unforeseen)
    return limits.rejected(problem, s.x, trial, slope, (jnp.abs(s.scale) * s.merit.row_scale).min())


def _at_kinks(
    problem: Problem, s: Iterate, trial: Point, limits: Limits, stepped: Array
) -> tuple[Limits, kinks.Kinks | None]:
    if s.kinks is None:
        return limits, None
    move, mu = trial.x - s.x, rows.of(problem).usual(s.merit, s.scale)
    seen, crossed = s.kinks.after(problem, trial, mu, move, stepped)
    radius = v.minimum(limits.radius, kinks.radius(s.limits.radius, move, crossed))
    return limits._replace(radius=v.where(seen.found & stepped, radius, limits.radius)), seen
