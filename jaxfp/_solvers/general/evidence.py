"""What the points that passed the KKT test have shown so far, of how far f could still fall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem
from ..._verdict import reduction
from . import rows

# A step may be this many times the last, and still count as slowing down.
LENGTHENING = 1.2
# Secants predict no reduction that can be trusted, so this many steps must find none.
_QUIET = 12


class Steps(NamedTuple):
    short: Array  # how many of those points were reached by a short step
    last: Array  # the length of the last step

    def are_slowing(self, problem: Problem, length: Array, factor: float) -> Array:
        return ~(length > jnp.maximum(self.last * factor, problem.precision.noise))

    def after(self, length: Array, counts: Array) -> "Steps":
        return Steps(self.short + (counts & (length < reduction.SHORT)), length)

    def settle(self, problem: Problem, point: Point, h: Vec, mu: Array, tol: Array) -> Array:
        """Whether each variable's own Newton step is short, or its slope is only noise."""
        noise, size = reduction.noise_after(problem, self.short, tol), problem.sizes.size(point.x)
        move, met = reduction.allowed_move(problem, point, tol, noise)
        slopes = abs(point.grad) + problem.cost_size(point, mu)
        far = h * v.maximum(size, size.sum() / size.size) * reduction.UNEXCUSED
        last_digit = slopes * (problem.precision.eps / 2)
        excused = v.minimum(slopes * noise, v.maximum(last_digit, far))
        return (met & rows.of(problem).balances(point, mu, h * move + excused)) | (noise >= tol)


class Quiet(NamedTuple):
    steps: Array  # in a row that have not lowered the Lagrangian
    f: Array  # before those steps
    g: Array

    @property
    def is_long(self) -> Array:
        return self.steps >= _QUIET

    def after(self, point: Point, mu: Array, negligible: Array, counts: Array) -> "Quiet":
        fell = self.f - point.f + (mu * (self.g - point.g)).sum() > negligible
        restarted = Quiet(jnp.zeros_like(self.steps), point.f, point.g)
        return select(fell, restarted, self._replace(steps=self.steps + counts))
