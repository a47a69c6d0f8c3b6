"""The default method: test the last step, model the curvature, and resize."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Problem
from ..._resizing.formula import Model, MoveLimits
from ..._solution import RUNNING
from ..base import Evaluation, Method, Step
from . import kinks, newton, rows, secant, ties
from .limits import Limits, shifted
from .merit import Merit
from .review import Iterate, review
from .source import Review, Supply


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It has nothing to tune.

    Each step resizes every variable by a formula that follows its slope and curvature, with a
    Newton correction where the variables are coupled.

    Args:
        curvature: "exact" takes higher derivatives from autodiff, which is fastest. "secant"
            fits them to the gradients seen, and evaluates nothing else. "auto" is exact unless
            the gradients hold a callback or a side effect, or are a very long program.
    """

    curvature: str = "auto"
    _source: ClassVar[Any] = secant  # see `source`

    def __post_init__(self) -> None:
        if not (isinstance(self.curvature, str) and self.curvature in ("auto", "exact", "secant")):
            raise ValueError(
                f'Adaptive: curvature must be "auto", "exact" or "secant"; got {self.curvature!r}.'
            )

    def init(self, problem: Problem) -> Iterate:
        point = problem.blank_point()
        merit, limits = Merit.at(problem, point), Limits.blank(point.x)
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
        step, result, resource = rules.step(
            model, supply.coupling, s.merit, told, active & ~s.returning
        )

        merit = select(s.returning, s.merit, s.merit.expecting(step, resource))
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


class Newton(Adaptive):
    """What `Adaptive` becomes for coupled variables with exact second derivatives."""

    _source: ClassVar[Any] = newton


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
