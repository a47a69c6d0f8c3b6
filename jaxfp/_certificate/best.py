"""The best point seen: the feasible one with the least f, or else the least violated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vec import Vec
from .._nlp import Point, Problem
from .kkt import Verdict


class Record(NamedTuple):
    """A point and its verdict, without the slopes."""

    x: Vec
    f: Array
    g: Array
    multiplier: Array
    residual: Array
    scaled_g: Array
    scale: Array | None  # of each of several rows

    @classmethod
    def blank(cls, problem: Problem) -> "Record":
        point = problem.blank_point()
        nan, each = point.f + jnp.nan, point.g + jnp.nan
        return cls(problem.start, nan, each, each, nan, each, None if point.scale is None else each)

    @classmethod
    def of(cls, problem: Problem, point: Point, verdict: Verdict) -> "Record":
        unjudged = jnp.where(problem.rows.violation(point.g) == 0, 0, jnp.inf)
        scaled_g = jnp.where(point.finite, verdict.scaled_g, unjudged)
        return cls(*point[:3], verdict.multiplier, verdict.residual, scaled_g, point.scale)

    @property
    def is_blank(self) -> Array:
        return jnp.isnan(self.scaled_g).any()

    def is_feasible(self, problem: Problem, margin: Array) -> Array:
        return (problem.rows.violation(self.scaled_g) <= margin).all()

    def beats(
        self, problem: Problem, old: "Record", row_scale: Array, margin: Array
    ) -> tuple[Array, Array]:
        """Whether this is the better point, and whether by more than rounding."""
        p = problem.precision
        new_ok, old_ok = self.is_feasible(problem, margin), old.is_feasible(problem, margin)
        g_uncertainty = jnp.minimum(jnp.abs(self.g - old.g), p.noise * row_scale)
        uncertainty = 4 * p.eps * jnp.abs(old.f) + (jnp.abs(self.multiplier) * g_uncertainty).sum()
        new_gap, old_gap = (problem.rows.total_violation(r.g, self.scale) for r in (self, old))
        # Negated comparisons, so that any point beats a start whose values are NaN.
        cheaper, nearer = ~(self.f >= old.f - uncertainty), ~(new_gap >= old_gap * (1 - p.noise))
        clearly = jnp.where(old_ok, new_ok & cheaper, new_ok | nearer)
        tied = jnp.where(old_ok, new_ok & (self.f <= old.f + uncertainty), new_gap <= old_gap)
        return clearly | (tied & ~(self.residual > old.residual)), clearly
