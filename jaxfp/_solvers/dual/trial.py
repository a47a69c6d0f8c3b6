"""An evaluated point with its verdict, and the step that led to it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import Unheld, unhoisted
from ..._arrays.vec import Vec
from ..._certificate import kkt, second_order
from ..._certificate.success import Certificate, certify
from ..._nlp import Curvature, Point, Problem


class Step(NamedTuple):
    x: Unheld[Vec]  # the point to try
    origin: Unheld[Vec]  # the last accepted point; until there is one, the start
    radius: Unheld[Vec]  # see `limits`
    f: Array  # at the origin; NaN until a point is accepted
    g: Array
    mu: Array
    restoring: Array  # no move could meet the rows, so this one only lessens their violation
    rejections: Array  # since the origin
    memory: Any  # see `rows`

    @classmethod
    def blank(cls, problem: Problem, memory: Any) -> "Step":
        zero, x = problem.blank_point(), Unheld(problem.where_evaluated(problem.start))
        radius, nan, no = Unheld(zero.x + jnp.inf), zero.f + jnp.nan, jnp.asarray(False)
        mu = problem.first_mu(zero.g)
        return cls(x, x, radius, nan, zero.g, mu, no, jnp.int32(0), memory)

    def at(self, x: Vec, start: Array) -> "Step":
        """With its point moved onto the kinks that are within rounding of it."""
        if x is self.x.value:
            return self
        return self._replace(x=Unheld(x), origin=Unheld(v.where(start, x, self.origin.value)))

    @property
    def is_first(self) -> Array:
        return jnp.isnan(self.f)

    @property
    def move(self) -> Vec:
        return self.x.value - self.origin.value


class Priced(NamedTuple):
    point: Point
    mu: Array  # to test the point with
    foreseen: Array  # the rows are not far more violated than their model said
    offsetting: Array  # what some variables use and others supply dwarfs the difference
    memory: Any  # for the next step


class Blame(NamedTuple):
    """For a rejection, beyond the variables whose own terms of the Lagrangian rose."""

    variables: Vec | bool
    everyone: Array  # all go back


class Trial(NamedTuple):
    point: Point
    curvature: Curvature
    certificate: Certificate
    foreseen: Array
    offsetting: Array
    rise: Array  # in the Lagrangian, over the step and at its multipliers
    worth: Array  # of the resources that the free variables hold, at those multipliers

    @classmethod
    def of(
        cls,
        problem: Problem,
        step: Step,
        priced: Priced,
        curvature: Curvature,
        tol: Array,
        running: Array,
    ) -> "Trial":
        point, mu, foreseen, offsetting, _ = priced
        grad, jac = unhoisted(step.rejections >= 0, (point.grad, point.jac))
        seen = point._replace(grad=grad, jac=jac)
        examine = functools.partial(
            second_order.of_separable, problem, point, curvature.at(mu), mu, tol
        )
        found = certify(problem, seen, mu, curvature, examine, tol, running)
        rise = point.f - step.f + (step.mu * (point.g - step.g)).sum()
        worth = (abs(step.mu) * found.verdict.row_scale).sum()
        return cls(point, curvature, found, foreseen, offsetting, rise, worth)

    @property
    def verdict(self) -> kkt.Verdict:
        return self.certificate.verdict

    def is_acceptable(self, problem: Problem, step: Step, ceiling: Array) -> Array:
        """Each variable was to lower its own term of the Lagrangian, so their sum must fall.

        The multipliers may be wrong, though. So a step also passes if it halves a violation and
        stays below `ceiling`, or meets the rows and lowers f.
        """
        p, point = problem.precision, self.point
        fell = (self.rise <= p.noise * jnp.abs(point.f) + p.tol * self.worth) & (
            self.rise < jnp.inf
        )
        before, now = (problem.rows.total_violation(g, point.scale) for g in (step.g, point.g))
        owed, owes = (
            (problem.rows.violation(g) > p.tol * self.verdict.row_scale).any()
            for g in (step.g, point.g)
        )
        restored = owed & (now < before / 2) & (point.f <= ceiling)
        cheaper = ~owes & (point.f < step.f)
        return point.finite & self.foreseen & (fell | restored | cheaper)
