"""What the methods that rescale x have in common: their assumptions, and reaching a bound."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem
from ..._solution import RUNNING, Status
from ..general.method import Evaluation, Method, Step


class Multiplicative(Method):
    """A method that accepts every step, and needs only the latest point."""

    @abc.abstractmethod
    def _resize(self, problem: Problem, point: Point, state: Any, active: Array) -> Step: ...

    def step(
        self, problem: Problem, state: Any, trial: Evaluation, first: Array, active: Array
    ) -> Step:
        return self._resize(problem, trial.point, select(first, self.init(problem), state), active)


def assumptions_hold(problem: Problem, point: Point) -> Array:
    """The paper's Assumptions 3.2 and 3.3, for each variable or else for its reciprocal."""
    worth = -point.grad * v.sign(point.jac) * point.x
    # A slope that is zero in theory, such as a strain energy, may round to the wrong sign.
    opposed = (abs(point.jac) > 0) & (worth >= -problem.precision.noise * abs(worth).max())
    # Zero is allowed as a bound that the method has reached, but not as a start.
    positive = (problem.start > 0) & ((point.x > 0) | (point.jac > 0))
    return ((opposed & positive) | problem.box.fixed).all()


def status_of(point: Point, assumptions: Array) -> Array:
    return jnp.where(
        point.finite, jnp.where(assumptions, RUNNING, Status.ASSUMPTION_VIOLATED), Status.NONFINITE
    )


class Band(NamedTuple):
    """How near to each bound a variable heading there is put on it.

    A damped update only ever approaches a bound. A band narrows each time that its
    variable is released, so an optimum inside it is still found.
    """

    lower: Vec
    upper: Vec

    @classmethod
    def around(cls, problem: Problem, width: float) -> "Band":
        low = v.where(problem.box.lower > 0, problem.box.lower, abs(problem.start))
        high = v.where(v.isfinite(problem.box.upper), abs(problem.box.upper), v.full_like(low, 0))
        return cls(width * low, width * high)

    def capture(self, problem: Problem, old: Vec, new: Vec) -> tuple[Vec, "Band"]:
        lower, upper = problem.box.lower, problem.box.upper
        new = v.where((new < old) & (new <= lower + self.lower), lower, new)
        new = v.where((new > old) & (new >= upper - self.upper), upper, new)
        return v.clip(new, lower, upper), Band(
            v.where((old <= lower) & (new > lower), self.lower / 4, self.lower),
            v.where((old >= upper) & (new < upper), self.upper / 4, self.upper),
        )
