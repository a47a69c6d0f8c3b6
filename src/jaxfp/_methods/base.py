"""What the loop and the optax transformation need from a method."""

import abc
import numbers
from typing import Any, NamedTuple

from jax import Array

from .._problem import Point, Problem
from .._structure import Structure
from .._vec import Vec


class Step(NamedTuple):
    x: Vec  # the point to evaluate next, inside the box
    state: Any
    status: Array | int  # RUNNING, or the reason why the method cannot go on


class Method(abc.ABC):
    """A resizing rule. Instances are frozen and hashable."""

    assumes_signs = True  # so `step` may refuse to go on, and no slope needs a probe

    def has_sprint(self, structure: Structure) -> bool:
        """Whether the sprint may try the problem first."""
        return False

    @abc.abstractmethod
    def init(self, problem: Problem, point: Point) -> Any:
        """The state at a start."""

    @abc.abstractmethod
    def point(self, state: Any) -> Point:
        """The point that the next step will leave from."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Step:
        """Propose the next point."""

    @abc.abstractmethod
    def learn(self, problem: Problem, state: Any, trial: Point, keep: Array | bool) -> Any:
        """Take in the evaluation of the proposed point, which may be non-finite.

        With `keep`, the trial becomes the next point to leave from, whatever its value.
        """


def require(owner: object, name: str, low: float, high: float, *, closed: bool = False) -> None:
    """Check that a setting is a number in (low, high], or in [low, high] if `closed`."""
    value = getattr(owner, name)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and (low <= value if closed else low < value) and value <= high):
        interval = f"{'[' if closed else '('}{low}, {high}]"
        raise ValueError(
            f"{type(owner).__name__}: {name} must be a number in {interval}; got {value!r}."
        )
