"""What the loop does differently for one row, for several, and for sparse ones."""

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Curvature, OneRow, Point, Problem, SparseRows
from ..._verdict import conflict, multipliers
from ..._verdict.best import Record
from .arrival import Arrival


class One:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def multiplier(
        self, point: Point, curvature: Curvature | None, arrival: Arrival, tol: Array
    ) -> tuple[Array, Array]:
        """The multiplier to test a point with, and whether no variable can ease a violation."""
        least, most = multipliers.return_range(self.problem, point, curvature, tol)
        cornered = jnp.where(point.g > 0, most == jnp.inf, least == -jnp.inf)
        # On a kink, the slopes are those of the side that the step's multiplier picked.
        on_kink, mu = self.problem.on_kink, multipliers.within(self.problem, least, most)
        cornered &= arrival.unmet | jnp.logical_not(on_kink)
        return jnp.where(on_kink, arrival.mu, mu), cornered

    def balances(self, point: Point, mu: Array, allowed: Vec) -> Array:
        """Whether the Lagrangian's slopes are within what is allowed.

        Any multiplier will do, since the one at hand suits a test with other weights.
        """
        x, jac, box, descent = point.x, point.jac, self.problem.box, point.descent(mu)
        along = descent * v.sign(jac)
        least = v.where(box.can_move(x, jac), (along - allowed) / abs(jac), -jnp.inf).max()
        most = v.where(box.can_move(x, -jac), (along + allowed) / abs(jac), jnp.inf).min()
        least = least if self.problem.rows.equality else jnp.maximum(least, -mu)
        ignored = box.can_move(x, descent) & (abs(descent) > allowed) & v.equal(jac, 0)
        return (least <= most) & ~ignored.any()

    def offsetting(self, point: Point, h: Vec) -> Vec | None:
        """Linear variables that have run far, some using what the others supply.

        At a KKT point they tie, so they could all be smaller. A variable has run far once its
        rounding exceeds the tolerance at the size of its start, or 1.
        """
        x, held, p = point.x, point.jac * point.x, self.problem.precision
        far = abs(x) * p.noise > v.maximum(abs(self.problem.start), 1) * p.tol
        far &= v.equal(h, 0) & self.problem.box.free(x)
        return far & ((far & (held > 0)).any() & (far & (held < 0)).any())

    def sides(self, record: Record, margin: Array) -> tuple[Array, Array]:
        """Two facts that, each true of some point, show that the constraints can be met."""
        return record.g <= 0, (record.g >= 0) | (not self.problem.rows.equality)

    def reported(self, best: Record, last: Arrival, status: Array, tol: Array) -> Array:
        return multipliers.without_slack(self.problem, best.multiplier, best.imbalance, tol)


class Several(One):
    def multiplier(
        self, point: Point, curvature: Curvature | None, arrival: Arrival, tol: Array
    ) -> tuple[Array, Array]:
        mu = multipliers.significant(self.problem, point, curvature, arrival.mu, tol)
        return mu, arrival.restoring & self._cornered(point, mu, arrival.mu)

    def _cornered(self, point: Point, mu: Array, proof: Array) -> Array:
        """Farkas's test on the multipliers of a restoration: nothing can lower mu . g to zero."""
        p = self.problem.precision
        trace, worth = 10 / p.steep, jnp.abs(mu) * self.problem.resource(point)
        mu = jnp.where(worth > trace * worth.max(), mu, 0)
        cost, gross = point.jac.rmv(mu), abs(point.jac).rmv(jnp.abs(mu))
        relief = abs(cost) * self.problem.box.room(point.x, -cost)
        relief, owed = v.where(abs(cost) > trace * gross, relief, 0), (mu * point.g).sum()
        return (relief.sum() < trace * owed) & (owed > p.tol * worth.sum())

    def balances(self, point: Point, mu: Array, allowed: Vec) -> Array:
        descent = point.descent(mu)
        return ~(self.problem.box.can_move(point.x, descent) & (abs(descent) > allowed)).any()

    def offsetting(self, point: Point, h: Vec) -> Vec | None:
        return None

    def sides(self, record: Record, margin: Array) -> tuple[Array, Array]:
        return record.is_feasible(self.problem, margin), jnp.asarray(True)

    def reported(self, best: Record, last: Arrival, status: Array, tol: Array) -> Array:
        return multipliers.reported(self.problem, best, status, tol)


class Sparse(Several):
    def _cornered(self, point: Point, mu: Array, proof: Array) -> Array:
        """`proof` is the step's own multiplier, of which no part has been dropped as slight."""
        return conflict.is_proven(self.problem, point, None, proof)

    def reported(self, best: Record, last: Arrival, status: Array, tol: Array) -> Array:
        proof = jnp.where(last.restoring, last.mu, 0)
        return conflict.reported(self.problem, best, proof, status, tol)


def of(problem: Problem) -> One:
    if isinstance(problem.rows, SparseRows):
        return Sparse(problem)
    return One(problem) if isinstance(problem.rows, OneRow) else Several(problem)
