"""What the methods that rescale x have in common: their assumptions, and reaching a bound."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._problem import Point, Problem
from .._solution import RUNNING, Status
from .._vec import Vec
from .base import Method, Step


class Multiplicative(Method):
    """A method that accepts every step. Its state is the latest point, and what it keeps itself."""

    @abc.abstractmethod
    def _start(self, problem: Problem, point: Point) -> Any: ...

    @abc.abstractmethod
    def _resize(self, problem: Problem, point: Point, state: Any) -> Step: ...

    def init(self, problem: Problem, point: Point) -> tuple[Point, Any]:
        return point, self._start(problem, point)

    def point(self, state: tuple[Point, Any]) -> Point:
        return state[0]

    def step(self, problem: Problem, state: tuple[Point, Any]) -> Step:
        step = self._resize(problem, *state)
        return step._replace(state=(state[0], step.state))

    def learn(
        self, problem: Problem, state: tuple[Point, Any], trial: Point, keep: Array | bool
    ) -> tuple[Point, Any]:
        return trial, state[1]


def assumptions_hold(problem: Problem, point: Point) -> Array:
    """The paper's Assumptions 3.2 and 3.3, for each variable or else for its reciprocal."""
    gain = point.gain * v.sign(point.price) * point.x
    # A gain that is zero in theory, such as a strain energy, may round to just below it.
    opposed = (abs(point.price) > 0) & (gain >= -problem.precision.noise * abs(gain).max())
    # Zero is allowed as a bound that the method has reached, but not as a start.
    positive = (problem.start > 0) & ((point.x > 0) | (point.price > 0))
    return ((opposed & positive) | (problem.lower >= problem.upper)).all()


def status_of(point: Point, assumptions: Array) -> Array:
    return jnp.where(
        point.finite, jnp.where(assumptions, RUNNING, Status.ASSUMPTION_VIOLATED), Status.NONFINITE
    )


class Bands(NamedTuple):
    """How near to each bound a variable heading there is put on it.

    A damped update only ever approaches a bound. A band narrows each time that its
    variable is released, so an optimum inside it is still found.
    """

    lower: Vec
    upper: Vec

    @classmethod
    def around(cls, problem: Problem, width: float) -> "Bands":
        low = v.where(problem.lower > 0, problem.lower, abs(problem.start))
        high = v.where(v.isfinite(problem.upper), abs(problem.upper), v.full_like(low, 0))
        return cls(width * low, width * high)

    def capture(self, problem: Problem, old: Vec, new: Vec) -> tuple[Vec, "Bands"]:
        lower, upper = problem.lower, problem.upper
        new = v.where((new < old) & (new <= lower + self.lower), lower, new)
        new = v.where((new > old) & (new >= upper - self.upper), upper, new)
        return v.clip(new, lower, upper), Bands(
            v.where((old <= lower) & (new > lower), self.lower / 4, self.lower),
            v.where((old >= upper) & (new < upper), self.upper / 4, self.upper),
        )
