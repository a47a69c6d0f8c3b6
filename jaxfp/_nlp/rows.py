"""The constraints: one row or several, and the scales by which each kind is measured."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.linear_operator import LinearOperator
from .._arrays.precision import Precision
from .._arrays.rows import Rows
from .._arrays.vec import Vec
from .box import Box, Sizes
from .point import Point

# Rows' terms in the slopes may, overall, be this many times their sum. More shows redundant rows.
_CANCELLING = 30.0


def violation(g: Array, equality: Any) -> Array:
    """Of each row."""
    return jnp.where(equality, jnp.abs(g), jnp.maximum(g, 0))


class OneRow(NamedTuple):
    """g and its multiplier are scalars, and its Jacobian is a `Vec`."""

    equality: bool

    def violation(self, g: Array) -> Array:
        return violation(g, self.equality)

    def total_violation(self, g: Array, scale: Array | None) -> Array:
        return self.violation(g)

    def zeros(self, like: Vec) -> Vec:
        """A Jacobian."""
        return v.full_like(like, 0)

    def point(self, sizes: Sizes, x: Vec, f: Array, g: Array, grad: Vec, jac: Vec) -> Point:
        # A sum is the quickest pass that a NaN or an infinity cannot hide from.
        finite = jnp.isfinite(f) & jnp.isfinite(g) & jnp.isfinite(grad.sum() / 2 + jac.sum() / 2)
        flat = jnp.where(self.violation(g) > 0, (jac * jac).sum(), (grad * grad).sum()) == 0
        return Point(x, f, g, grad, jac, finite, flat)

    def row_scale(self, sizes: Sizes, point: Point) -> Array:
        """The scale of g: what the variables hold of the resource, and what is left or owed."""
        return point.jac.abs_mv(sizes.absolute(point.x)) + jnp.abs(point.g)

    def pooled(self, point: Point) -> Point:
        """The point of one row that stands for the sizes of all."""
        return point

    def cost_size(self, box: Box, sizes: Sizes, point: Point, mu: Array) -> Vec:
        """The size of the terms of mu . g's slope."""
        return abs(point.jac.rmv(mu))


class SeveralRows(NamedTuple):
    """g and its multipliers are vectors, and its Jacobian is `Rows`. See `OneRow` for the rest."""

    equality: np.ndarray

    def violation(self, g: Array) -> Array:
        return violation(g, self.equality)

    def total_violation(self, g: Array, scale: Array | None) -> Array:
        """The norm of the relative violations."""
        assert scale is not None
        return jnp.linalg.norm(self.violation(g) / scale, axis=-1)

    def zeros(self, like: Vec) -> Vec:
        blocks = v.full_like(like, 0).blocks
        return Rows(tuple(jnp.broadcast_to(a, self.equality.shape + a.shape) for a in blocks))

    def point(self, sizes: Sizes, x: Vec, f: Array, g: Array, grad: Vec, jac: Vec) -> Point:
        scale, steepest = abs(jac).mv(sizes.magnitude(x)) + jnp.abs(g), jac.largest()
        finite = jnp.isfinite(f) & jnp.isfinite(grad.sum() / 2 + scale.sum() / 2)
        violated = self.violation(g) > 0
        flat = jnp.where(violated.any(), (violated & (steepest == 0)).any(), grad.largest() == 0)
        unit = jnp.where(steepest > 0, steepest, 1)
        scale = jnp.where(scale > Precision.of(x.dtype).negligible * unit, scale, unit)
        return Point(x, f, g, grad, jac, finite, flat, scale)

    def row_scale(self, sizes: Sizes, point: Point) -> Array:
        assert point.scale is not None
        return point.scale

    def pooled(self, point: Point) -> Point:
        assert point.scale is not None
        return point._replace(g=jnp.abs(point.g), jac=abs(point.jac)).surrogate(1 / point.scale)

    def cost_size(self, box: Box, sizes: Sizes, point: Point, mu: Array) -> Vec:
        """Multipliers that mostly cancel count for less."""
        gross = abs(point.jac).rmv(jnp.abs(mu))
        return v.maximum(abs(point.jac.rmv(mu)), gross / cancellation(box, sizes, point, mu))


class SparseRows(SeveralRows):
    """Their Jacobian is `LinearOperator`."""

    def zeros(self, like: Vec) -> Vec:
        return LinearOperator.zeros(like, jnp.zeros(self.equality.shape, like.dtype))


def cancellation(box: Box, sizes: Sizes, point: Point, mu: Array) -> Array:
    """How many times the rows' terms in the slopes exceed what they may sum to. 1 is normal."""
    cost, size = abs(point.jac.rmv(mu)), sizes.magnitude(point.x)
    # A bound takes up any cost, so that one says nothing of how large mu needs to be.
    held = v.where(box.free(point.x), 0, cost)
    net = v.dot(abs(point.grad) + (cost - held), size)
    gross = v.dot(abs(point.jac).rmv(jnp.abs(mu)) - held, size)
    return jnp.fmax(gross / (_CANCELLING * net), 1)
