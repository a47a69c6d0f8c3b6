"""One step: review the last trial, take a model from the source of curvature, and solve it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Problem
from ..._resizing.formula import Model, MoveLimits
from ..._solution import RUNNING
from ..general.method import Evaluation, Method, Step
from . import kinks, rows, ties
from .limits import Limits, shifted
from .merit import Merit
from .review import Iterate, review
from .source import Review, Supply


class SQP(Method):
    _source: ClassVar[Any]  # see `source`

    def init(self, problem: Problem) -> Iterate:
        point = problem.blank_point()
        merit, limits = Merit.at(point), Limits.blank(point.x)
        seen = kinks.Kinks.blank(point) if problem.structure.hides_kinks else None
        no, zero = jnp.asarray(False), jnp.int32(0)
        return Iterate(point.x, point.g, merit, limits, no, zero, self._source.init(problem), seen)

    def lengths(self, problem: Problem, state: Iterate, x: Vec) -> Vec:
        return shifted(problem, x, state.limits.span)

    def step(
        self, problem: Problem, state: Iterate, trial: Evaluation, first: Array, active: Array
    ) -> Step:
        rules, (s, told) = (
            rows.of(problem),
            review(problem, self._source, state, trial, first, active),
        )
        supply: Supply = self._source.supply(problem, s.source, told, trial)
        model = _model(problem, s.limits, told, supply)
        if trial.offsetting is not None:
            model = ties.drawn_back(model, told.point.x, trial.offsetting & told.accepted)
        step, result, row_scale = rules.step(
            model, supply.coupling, s.merit, told, active & ~s.returning
        )

        merit = select(s.returning, s.merit, s.merit.expecting(step, row_scale))
        mu = rules.usual(merit, s.scale)
        seen = None if s.kinks is None else s.kinks.expecting(told.point, mu, step.move)
        return Step(
            v.where(s.returning, s.x, problem.reach.displace(s.x, step.move)),
            s._replace(merit=merit, source=supply.state(result), kinks=seen),
            RUNNING,
            mu,
            rules.restoring(merit),
            merit.infeasible,
            seen is not None and seen.found,
            self._source.products(result),
        )


def _model(problem: Problem, limits: Limits, told: Review, supply: Supply) -> Model:
    point, back = told.point, -told.move / 2
    down, up = limits.moves(problem, point.x, told.length, supply.factor)
    if supply.overshot is not None:  # such a variable comes back by bisection
        down = v.where(supply.overshot & (back < 0), v.maximum(down, back), down)
        up = v.where(supply.overshot & (back > 0), v.minimum(up, back), up)
    moves = MoveLimits(down, up)
    return Model(
        supply.g, point.grad, point.jac, supply.curvature, moves, rounding=problem.rounding
    )
