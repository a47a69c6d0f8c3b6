"""The optimality criteria update of the topology optimisation codes."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._nlp import Curvature, Point, Problem, Shape
from ..._resizing.elastic import allocate
from ..._resizing.formula import Model, MoveLimits, mean_return
from ..._solution import RUNNING
from ..general.method import Step, require
from .multiplicative import Band, Multiplicative, assumptions_hold, status_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OptimalityCriteria(Multiplicative):
    """x <- x (r / mu)^eta within the move limit, with mu found after clipping.

    Args:
        eta: The damping exponent.
        move: The largest absolute change in a variable per step.
    """

    eta: float = 0.5
    move: float = 0.2

    def __post_init__(self) -> None:
        require(self, "eta", 0, jnp.inf)
        require(self, "move", 0, jnp.inf)

    def init(self, problem: Problem) -> Band:
        # Narrow enough to leave the classic iterates as they are.
        return Band.around(problem, problem.precision.eps**0.75)

    def _resize(self, problem: Problem, point: Point, state: Band, active: Array) -> Step:
        x = v.where(point.x > 0, point.x, state.lower)  # a multiple of nothing stays nothing
        # The resizing formula for the slope x^(-1 / eta), or its reciprocal if g's slope is < 0.
        p = v.where(problem.box.fixed, 0, 1 / x)
        q = p * v.sign(point.jac) / self.eta
        grad = v.where(
            point.grad * point.jac < 0, point.grad, -point.jac * problem.precision.eps**2
        )
        model = Model(
            point.g,
            grad,
            point.jac,
            Curvature(-q * grad, None, Shape(p, p + q)),
            MoveLimits(
                v.maximum(problem.box.lower - point.x, -self.move),
                v.minimum(problem.box.upper - point.x, self.move),
            ),
        )
        mu = mean_return(point.grad, point.jac, x, jnp.ones_like(point.f))
        plan = allocate(model, False, mu, mu, problem.row_scale(point), active)
        resized, band = state.capture(problem, point.x, problem.box.displace(point.x, plan.move))
        status = status_of(point, assumptions_hold(problem, point))
        return Step(select(status == RUNNING, resized, point.x), band, status)
