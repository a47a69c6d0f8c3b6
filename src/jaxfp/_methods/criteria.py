"""The optimality criteria update of the topology optimisation codes."""

import dataclasses

import jax
import jax.numpy as jnp

from .. import _vec as v
from .._allocate import Response, allocate, displace, mean_return
from .._control import select
from .._problem import Point, Problem
from .._solution import RUNNING
from .base import Step, require
from .multiplicative import Bands, Multiplicative, assumptions_hold, status_of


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

    def _start(self, problem: Problem, point: Point) -> Bands:
        # Narrow enough to leave the classic iterates as they are.
        return Bands.around(problem, problem.precision.eps**0.75)

    def _resize(self, problem: Problem, point: Point, state: Bands) -> Step:
        x = v.where(point.x > 0, point.x, state.lower)  # a multiple of nothing stays nothing
        reference = mean_return(point, x, jnp.ones_like(point.f))
        exponent = self.eta * v.sign(point.price)
        frozen = problem.lower >= problem.upper
        response = Response(
            power=~frozen,
            level=v.log(v.maximum(point.gain / point.price, 0) / reference),
            stride=exponent * x,
            gamma=exponent,
            beta=None,
            gain=point.gain,
            f_curvature=v.full_like(x, 1),
            g_curvature=None,
            down=v.maximum(problem.lower - point.x, -self.move),
            up=v.minimum(problem.upper - point.x, self.move),
        )
        plan = allocate(problem._replace(equality=False), point, response, reference)
        resized, bands = state.capture(problem, point.x, displace(problem, point.x, plan.move))
        status = status_of(point, assumptions_hold(problem, point))
        return Step(select(status == RUNNING, resized, point.x), bands, status)
