"""What the loop does differently for one row and for several."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import vec as v
from ..._arrays.precision import Precision
from ..._arrays.vec import Vec
from ..._certificate import multipliers
from ..._certificate.best import Record
from ..._nlp import Curvature, OneRow, Point, Problem
from .arrival import Arrival

# A relative step that counts as none.
_RESTED = 0.01


class One:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def multiplier(self, point: Point, curvature: Curvature, arrival: Arrival, tol: Array) -> Array:
        """To test a point with."""
        problem = self.problem
        least, most = multipliers.return_range(problem, point, curvature, tol)
        best = multipliers.within(problem, least, most)
        # Steep curvature leaves a wide range. Least squares on the free variables find its place.
        size = v.where(problem.box.free(point.x), problem.sizes.size(point.x), 0)
        held, worth = (point.jac * size).or_zero(), (point.grad * size).or_zero()
        fitted = -v.dot(held, worth) / v.dot(held, held)
        binds = (arrival.mu != 0) | jnp.isnan(arrival.length) | problem.rows.equality
        binds &= point.g >= -tol * problem.row_scale(point)
        best = jnp.where(binds & (best < fitted) & (least < most), jnp.minimum(fitted, most), best)
        # On a kink, the slopes are those of the side that the step's multiplier picked.
        return jnp.where(problem.on_kink, arrival.mu, best)

    def proof(self, point: Point, arrival: Arrival) -> Array:
        """The weights that would show a conflict."""
        return jnp.sign(point.g)

    def has_rested(self, arrival: Arrival) -> Array:
        """Whether steps that could not meet the rows have done all that they can."""
        return arrival.unmet & (arrival.length < _RESTED)

    def offsetting(self, point: Point, linear: Vec) -> Vec | None:
        """Linear variables that have run far, some using what the others supply.

        At a KKT point they tie, so they could all be smaller. A variable has run far once its
        rounding exceeds the tolerance at the size of its start, or 1.
        """
        x, held, p = point.x, point.jac * point.x, self.problem.precision
        p = Precision.of(np.float32) if self.problem.rounding else p  # the answer will be rounded
        far = abs(x) * p.noise > v.maximum(abs(self.problem.start), 1) * p.tol
        far &= linear & self.problem.box.free(x)
        return far & ((far & (held > 0)).any() & (far & (held < 0)).any())

    def reported(self, best: Record, last: Arrival, status: Array, tol: Array) -> Array:
        return multipliers.without_slack(self.problem, best, status, tol)


class Several(One):
    def multiplier(self, point: Point, curvature: Curvature, arrival: Arrival, tol: Array) -> Array:
        return multipliers.significant(self.problem, point, curvature, arrival.mu, tol)

    def proof(self, point: Point, arrival: Arrival) -> Array:
        return jnp.where(arrival.restoring, arrival.mu, 0)

    def offsetting(self, point: Point, linear: Vec) -> Vec | None:
        return None

    def reported(self, best: Record, last: Arrival, status: Array, tol: Array) -> Array:
        return multipliers.reported(self.problem, best, status, tol)


def of(problem: Problem) -> One:
    return One(problem) if isinstance(problem.rows, OneRow) else Several(problem)
