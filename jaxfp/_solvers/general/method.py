"""What the loop and the optax transformation need from a method."""

import abc
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..._arrays.vec import Vec
from ..._nlp import Curvature, Hessian, Point, Problem


class Evaluation(NamedTuple):
    """A point, and its second derivatives if those are exact."""

    point: Point
    curvature: Curvature | None = None  # an estimate of the diagonal
    hessian: Callable[[Array], Hessian] | None = None  # of f + mu g
    final: Array | bool = False  # it passed the KKT test, yet f may still fall
    offsetting: Vec | None = None  # linear variables that have run far, and cancel in g


class Step(NamedTuple):
    x: Vec  # the point to evaluate next, inside the box
    state: Any
    status: Array | int  # RUNNING, or the reason why the method cannot go on
    mu: Array | float = 0.0  # weighs g in the second derivatives at x
    restoring: Array | bool = False  # the step could only lessen the violation of several rows
    unmet: Array | bool = False  # it could not meet the rows, whether one or several
    kinked: Array | bool = False  # recent steps crossed a jump in the slopes
    products: Array | int = 0  # with the exact Hessian


class Method(abc.ABC):
    """A resizing rule. Instances are frozen and hashable."""

    # Where second derivatives come from. A method without any assumes that no slope vanishes.
    curvature: str | None = None

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """A state of the right form, whose values the first step replaces."""

    def lengths(self, problem: Problem, state: Any, x: Vec) -> Vec:
        """The scale of each variable's moves from x, at which to measure a coupled Hessian."""
        return problem.sizes.size(x)

    def secants(self, state: Any) -> tuple[Array, ...] | None:
        """What a `Solution` keeps of the last state."""
        return None

    @abc.abstractmethod
    def step(
        self, problem: Problem, state: Any, trial: Evaluation, first: Array, active: Array
    ) -> Step:
        """Take in the evaluation of the last proposal, and propose the next point.

        The `first` trial is a finite start; later ones need not be finite. `active` is false
        in a lane of a batch whose result will be dropped.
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
