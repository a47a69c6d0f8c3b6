"""The sizes to expect of the multipliers of sparse rows, from their own variables' slopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays import vec as v
from ...._arrays.linear_operator import LinearOperator
from ...._arrays.vec import Vec
from ...._nlp import Point, Problem

# A step's multiplier is at most these multiples of the last one, and of its usual size. More would
# drive variables far, for the sake of rows that only the move limits keep from being met.
_GROWTH, _USUAL = 4.0, 100.0
# A variable counts for at least and at most these multiples of the usual worth.
_LEAST_WORTH, _MOST_WORTH = 1e-2, 1e5
# But for no more than this multiple of its own slopes, or a nearly empty one could not move.
_OWN = 10.0
# A stationary variable is worth what its curvature makes of a move of this part of its length.
_NUDGE = 1e-3
# The least part of its slope that an ignored variable keeps, or its rows' prices would chase zero.
_CHEAPEST = 1e-6
# A linear row with this part of its scale to spare is guessed to be idle.
_SPARE = 0.5


class Returns(NamedTuple):
    slopes: Vec  # a positive size for each slope of f
    row_scale: Array  # the scale of each row
    usual: Array  # a positive size for each multiplier
    guess: Array

    @classmethod
    def of(cls, problem: Problem, point: Point, h: Vec, length: Vec) -> "Returns":
        """`h` is the curvature of f. Each size is a fit by least squares, within one row."""
        row_scale, worth = problem.row_scale(point), _usual_worth(problem, point, h, length)
        own, least = abs(point.grad) + abs(h) * length, (_LEAST_WORTH * worth) / length
        least = v.where(own > 0, v.minimum(least, _OWN * own), least)
        slopes, most = v.maximum(abs(point.grad), least), _MOST_WORTH * worth
        jac, grad = (
            point.jac.scaled(1 / row_scale) * length,
            v.clip(point.grad * length, -most, most),
        )
        assert isinstance(jac, LinearOperator)
        squares = jac.diagonal(v.full_like(length, 1))
        usual, mu = jac.abs_mv(v.minimum(slopes * length, most)) / squares, -jac.mv(grad) / squares
        usual, mu = (jnp.where(jnp.isfinite(a), a, 0) for a in (usual, mu))
        idle = (point.g < -_SPARE * row_scale) & problem.structure.linear
        mu = jnp.where(problem.rows.equality, mu, jnp.where(idle, 0, jnp.maximum(mu, 0)))
        # Rows that share variables share their returns.
        mu *= jnp.fmin(jac.abs_mv(abs(grad)) / jac.abs_mv(abs(jac.rmv(mu))), 1)
        usual = jnp.where(usual > 0, usual, worth)
        return cls(slopes, row_scale, usual / row_scale, mu / row_scale)

    def slopes_at(self, point: Point, h: Vec, mu: Array) -> Vec:
        """Of the Lagrangian. A variable that f ignores follows its rows, if they are cheap."""
        cost = abs(point.jac).rmv(jnp.abs(mu))
        ignored = v.equal(abs(point.grad) + abs(h), 0) & (cost > 0)
        own = v.where(ignored, v.clip(cost, self.slopes * _CHEAPEST, self.slopes), self.slopes)
        return v.maximum(own, abs(point.jac.rmv(mu)))

    def most(self, mu: Array) -> Array:
        """The limit on each multiplier, in a step from these."""
        return _GROWTH * jnp.abs(mu) + _USUAL * self.usual


def _usual_worth(problem: Problem, point: Point, h: Vec, length: Vec) -> Array:
    """Of a variable, in the units of f. A geometric mean, which poles do not rule."""
    worth = (abs(point.grad) + abs(h) * length * _NUDGE) * length
    known = (worth > 0) & (worth < jnp.inf) & ~problem.box.fixed
    log = v.where(known, v.inverse_box_cox(v.full_like(worth, 1), worth - 1, worth), 0)
    return jnp.exp(log.sum() / jnp.maximum(v.count(known, worth.dtype), 1))
