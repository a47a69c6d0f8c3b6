"""What a solver does about a point that passes the KKT test and is refused its certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._certificate.second_order import is_lower
from .._certificate.success import Certificate
from .._nlp import Point, Problem
from .._solution import Status

# Points whose rows may prove nearly dependent, while the steps go on to shrink the violations.
_PATIENCE = 12


class Refusals(NamedTuple):
    saddle: Array  # f at the last one
    failures: Array | None  # of the test of several rows
    weights: Array  # of the rows that nearly cancel

    @classmethod
    def blank(cls, problem: Problem) -> "Refusals":
        rows = problem.blank_rows()
        return cls(jnp.full((), jnp.nan, rows.dtype), jnp.int32(0) if rows.ndim else None, rows)

    def after(
        self,
        problem: Problem,
        point: Point,
        certificate: Certificate,
        status: Array,
        accepted: Array | bool = True,
    ) -> tuple["Refusals", Array, Array]:
        """Also returns the status, and whether to start anew beside a saddle."""
        saddle = certificate.finding.saddle & accepted
        escapes = saddle & is_lower(problem, point.f, self.saddle)
        status = jnp.where(saddle & ~escapes, int(Status.STALLED), status)
        new = self._replace(saddle=jnp.where(escapes, point.f, self.saddle))
        if self.failures is None:
            return new, status, escapes
        found, hopeless, weights = certificate.dependence
        failures = self.failures + found
        spent = hopeless | (failures >= _PATIENCE) | ((status == Status.STALLED) & (failures > 0))
        new = new._replace(failures=failures, weights=jnp.where(found, weights, self.weights))
        return new, jnp.where(spent, int(Status.IMPRECISE), status), escapes
