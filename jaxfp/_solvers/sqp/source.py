"""What a source of curvature is told about the last step, and what it supplies for the next.

A source is a module with four functions. `init` gives its state, `origin` the point to step from,
`supply` the curvature there, and `products` what the step cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem
from .coupling import Coupling, Result

# The most that one step may multiply a variable's length by. A model of each variable on its
# own earns long steps; a quadratic model of coupled ones does not.
FACTOR_SEPARABLE, FACTOR_COUPLED = 2e4, 7.5


class Review(NamedTuple):
    point: Point  # to step from
    first: Array  # that is the start
    passed: Array  # the trial was a step, and passed the acceptance test
    accepted: Array  # the trial is the point to step from
    move: Vec  # that led to the trial
    fall: Array  # in f + mu g, over that move
    mu: Array  # of that step
    restoring: Array  # it could only lessen the violation of several rows
    scale: Array  # the mean return, with the sign of mu
    length: Vec  # what a move is relative to
    typical: Vec  # see `Problem.typical`
    steps: Array  # that have passed

    def imbalance(self, problem: Problem) -> Array:
        """The part of the slopes that the rows do not balance."""
        point, descent = self.point, self.point.descent(self.mu)
        length = v.where(problem.box.can_move(point.x, descent), self.length, 0)
        return v.dot(abs(descent), length) / v.dot(problem.slope_size(point, self.mu), length)


class Supply(NamedTuple):
    curvature: Curvature
    coupling: Coupling | None
    g: Array  # what the step is to remove
    factor: Array | float
    overshot: Vec | None  # the variables that went far past their own minimum
    state: Callable[[Result | None], Any]  # the source's next, given how the coupled solve went
