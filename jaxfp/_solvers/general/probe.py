"""Curvature for the certificate from gradients alone, by finite differences.

Each costs an evaluation, so they wait until a point seems to be the answer. The first goes a little
way into the box, and gives each variable's curvature. The others leave from there, so that they
have room in every direction, and each gives a product for the second-order test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.random import random_numbers
from ..._arrays.vec import Vec
from ..._certificate import second_order
from ..._certificate.kkt import Verdict
from ..._nlp import Curvature, Point, Problem

# A probe is worth its evaluation after so many steps without progress, or so many of any kind.
# Until there is one, a slope that vanishes has no scale, and so a residual of 1.
_EVERY, _SELDOM = 8, 32
# Soon after probes that were in vain, the residual must fall by this factor.
_CLOSER = 0.03


class Probe(NamedTuple):
    origin: Point  # the latest iterate
    taken: Array  # how many probes it has had, with the one that is pending
    pending: Array  # the next evaluation is one
    offset: Vec  # of its first probe
    curvature: Curvature  # from the latest first probe. At later points it still shows progress
    known: Array  # there has been one
    bar: Array  # the residual that is worth one, as a part of the tolerance
    linear: Vec  # the variables whose slopes have never changed
    age: Array  # the evaluations since the last

    @classmethod
    def blank(cls, problem: Problem) -> "Probe":
        point, no = problem.blank_point(), jnp.asarray(False)
        curvature = Curvature(point.x, None if problem.structure.linear else point.jac, None)
        zero = jnp.int32(0)
        return cls(point, zero, no, point.x, curvature, no, point.f + 1, point.x <= 0, zero)

    def take(self, problem: Problem, new: Point, step: Array, mu: Array) -> "Probe":
        """Take in an evaluation, whether of a probe or of the next iterate."""
        old, first = self.origin, self.pending & (self.taken == 1)
        of_f, of_g = ((a / self.offset).or_zero() for a in (new.grad - old.grad, new.jac - old.jac))
        # Rounding can hide the curvature from so short a move.
        size = problem.sizes.size(old.x)
        hidden = (abs(old.grad) * (2 * problem.precision.noise) / size).or_zero()
        of_f = v.where(v.equal(of_f, 0), hidden, of_f)
        curvature = Curvature(of_f, None if problem.structure.linear else of_g, None)
        change = abs(old.grad - new.grad) + abs(new.jac.rmv(mu) - old.jac.rmv(mu))
        bent = (change > 4 * problem.precision.eps * problem.slope_size(new, mu)) & (step > 0)
        return self._replace(
            origin=select(self.pending, old, new),
            taken=jnp.where(self.pending, self.taken, 0),
            curvature=select(first, curvature, self.curvature),
            known=self.known | first,
            linear=self.linear & ~bent,
            age=jnp.where(self.pending, 0, self.age + 1),
        )

    def is_wanted(
        self, problem: Problem, verdict: Verdict, tol: Array, idle: Array, last_step: Array
    ) -> Array:
        """Whether to take a first probe."""
        point, residual = self.origin, verdict.residual
        # Settled in x but not in its slopes: perhaps they vanish, and need a scale.
        settled = last_step <= 3 * jnp.maximum(tol, problem.precision.tol)
        settled &= ~self.known & (residual > 100 * last_step)
        near = residual <= tol * jnp.where(self.age < _EVERY, self.bar, 1)
        wanted = settled | (idle % _EVERY == _EVERY - 1) | near
        return (wanted | (self.age > _SELDOM)) & point.finite & (self.taken == 0)

    def after_refusal(self, refused: Array, residual: Array) -> "Probe":
        """`residual` is a part of the tolerance."""
        return self._replace(bar=jnp.where(refused, _CLOSER * residual, self.bar))

    def first_offset(self, problem: Problem, mu: Array, tol: Array) -> Vec:
        """Of unequal lengths, so that they cancel in no slope; and away from a near bound."""
        x, box, part = self.origin.x, problem.box, random_numbers(self.offset, jnp.int32(0))
        size = v.where(box.free(x), problem.sizes.size(x), problem.typical(self.origin))
        length = v.maximum(size * error_of(problem, tol), abs(x) * problem.precision.noise)
        length *= 0.5 + abs(part) / 2
        below, above = x - box.lower, box.upper - x
        side = v.where(v.minimum(below, above) > 4 * length, part, v.where(above > below, 1, -1))
        offset = v.minimum(length, v.maximum(below, above) / 4) * v.sign(side)
        return v.where(second_order.loose(problem, self.origin, mu, tol), (x + offset) - x, 0)

    def move_along(self, direction: Vec) -> tuple[Vec, Array]:
        """From the first probe, within half its offset; and what part of `direction` that is."""
        part = 0.5 / abs(direction / self.offset).or_zero().max()
        return direction * part, part


def error_of(problem: Problem, tol: Array) -> Array:
    """The relative step of a difference of slopes that are good to `tol`, and so its error too."""
    return jnp.sqrt(jnp.maximum(tol, problem.precision.tol))
