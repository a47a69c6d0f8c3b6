"""What the dual solver does differently for rows that are known only by their products.

With so many, the model fails for some variable in every step. So only those variables go back.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays import vec as v
from ...._certificate import farkas, multipliers
from ...._nlp import Curvature, Point, Problem
from ...._resizing import convex, split
from ...._resizing.formula import Model
from ...._resizing.multiplier import Allocation
from ...outcome import Outcome
from ..trial import Blame, Priced, Step, Trial
from . import feasibility, search
from .returns import Returns

# A row may be violated by this many times more than one of a few may, before it rejects a step.
_LENIENCE = 300.0
# A variable is blamed for such a row if it brought this part of the violation.
_BLAMED = 1e-3
# The weight of the proximal term at a warm start.
_WARM = 1e-3


class _Memory(NamedTuple):
    row_scale: Array
    proof: Array  # the weights that show a conflict of the rows, or zeros
    weight: Array  # of the proximal term


class Sparse:
    def blank(self, problem: Problem) -> _Memory:
        zeros = problem.blank_rows()
        return _Memory(zeros, zeros, jnp.where(problem.is_warm, _WARM, jnp.ones((), zeros.dtype)))

    def price(
        self,
        problem: Problem,
        step: Step,
        point: Point,
        curvature: Curvature,
        tol: Array,
    ) -> Priced:
        mu = multipliers.significant(problem, point, curvature, step.mu, tol)
        foreseen = problem.structure.linear | problem.foresaw(
            point, _LENIENCE * step.memory.row_scale
        )
        return Priced(point, mu, foreseen, jnp.asarray(False), step.memory)

    def blame(self, problem: Problem, step: Step, trial: Trial) -> Blame:
        g, jac = trial.point.g, trial.point.jac
        far = problem.unforeseen(g, _LENIENCE * step.memory.row_scale)
        parts = jac.rmv(jnp.where(far, 1 / g, 0)) * step.move
        return Blame(parts > _BLAMED, jnp.asarray(False))

    def has_rested(self, *_: Any) -> Array:
        """Such a step has searched for the proof itself."""
        return jnp.asarray(True)

    def proof(self, step: Step) -> Array:
        proof: Array = step.memory.proof
        return proof

    def allocate(
        self, problem: Problem, step: Step, point: Point, model: Model, _: Array, active: Array
    ) -> tuple[Allocation, _Memory]:
        box, weight = problem.box, step.memory.weight
        share = v.minimum(model.limits.share.each(point.x), box.upper - box.lower)
        length = v.where(box.fixed, 1, v.maximum(problem.sizes.amount(point.x), share))
        returns = Returns.of(problem, point, model.curvature.of_f, length)
        mu = jnp.where(step.is_first, problem.first_mu(returns.guess), step.mu)

        proves = functools.partial(farkas.is_proven, problem, point)
        parts = split.of(problem, point.x)
        test = feasibility.Test(problem, point, proves, parts.total)
        usual = returns.slopes_at(point, model.curvature.of_f, mu) / length
        proximal = convex.Proximal(usual, weight)
        curvature = convex.convexified(problem, point, model.curvature, mu, proximal)
        grad = convex.with_ties(problem, point, model.curvature, mu, length)
        model = model._replace(grad=grad, curvature=curvature)
        most = returns.most(mu)
        mu = jnp.clip(mu, -most, most)
        equality = problem.rows.equality
        end = search.allocate(parts.model(model), equality, mu, returns, most, test, active)
        plan = end.allocation._replace(move=parts.total(end.allocation.move))

        weight *= jnp.where(end.unfinished, 1 / convex.FADE, convex.FADE)
        # With less, conjugate gradients could not tell the linear variables from the others.
        weight = jnp.clip(weight, problem.precision.eps**0.375, 1)
        return plan, _Memory(returns.row_scale, end.weights, weight)

    def finish(
        self, problem: Problem, end: Outcome, memory: _Memory, _: Any, tol: Array
    ) -> Outcome:
        mu = farkas.reported(problem, end.best, memory.proof, end.status, tol)
        return end._replace(best=end.best._replace(multiplier=mu))
