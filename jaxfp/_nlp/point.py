"""A point with its first derivatives, and its second ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.vec import Vec
from . import poles


class Point(NamedTuple):
    """One evaluation. With one row, the paper's return per unit of resource is r = -grad / jac."""

    x: Vec
    f: Array
    g: Array
    grad: Vec  # of f
    jac: Vec  # of g, the paper's c. For one row, its blocks are scalars if it is uniform
    finite: Array  # f, g and all slopes
    flat: Array  # f has no slope; or g has none, and is violated
    scale: Array | None = None  # of each of several rows; positive
    rounding: Array | None = None  # of each row's value, where its slopes do not show that

    @property
    def row_sum(self) -> Vec:
        return self.jac.rmv(jnp.ones_like(self.g))

    @property
    def finite_slopes(self) -> Vec:
        return v.isfinite(self.grad) & v.isfinite(self.row_sum)

    def beyond_rounding(self) -> "Point":
        """With zero for each row whose value is only its rounding."""
        if self.rounding is None:
            return self
        return self._replace(g=jnp.where(abs(self.g) <= self.rounding, 0, self.g))

    def descent(self, mu: Array) -> Vec:
        """Minus the gradient of the Lagrangian f + mu . g."""
        return -self.grad - self.jac.rmv(mu)

    def surrogate(self, weights: Array) -> "Point":
        """The point of the one constraint weights . g."""
        return self._replace(g=(weights * self.g).sum(), jac=self.jac.rmv(weights), scale=None)


class Shape(NamedTuple):
    """How each variable's curvature h varies. See `_resizing.formula`."""

    p: Vec
    decay: Vec  # -h' / h

    @property
    def q(self) -> Vec:
        return self.decay - self.p

    def move(self, t: Vec) -> Vec:
        return v.box_cox(self.p, t)

    def speed(self, move: Vec) -> Vec:
        """d move / dt."""
        return 1 + self.p * move

    def short_of_poles(self, move: Vec, kept: float) -> Vec:
        pole = (self.q * self.p > -0.01 * self.p * self.p) & (self.p > 0)
        return v.where(pole, v.maximum(move, poles.short_of(-1 / self.p, kept)), move)


class Logistic(NamedTuple):
    """A `Shape` whose curvature may have a second pole, at the move 1 / r."""

    p: Vec
    decay: Vec
    r: Vec  # if it is not zero, q is

    @property
    def q(self) -> Vec:
        return self.decay - self.p

    def move(self, t: Vec) -> Vec:
        rise = v.box_cox(self.p + self.r, t)
        return rise / (1 + v.where(self.r > 0, self.r * rise, 0))

    def speed(self, move: Vec) -> Vec:
        return (1 + self.p * move) * (1 - self.r * move)

    def short_of_poles(self, move: Vec, kept: float) -> Vec:
        move = Shape(self.p, self.decay).short_of_poles(move, kept)
        return v.minimum(move, poles.short_of(1 / self.r, kept))


class Curvature(NamedTuple):
    """Each variable's second derivatives."""

    of_f: Vec
    of_g: Vec | None  # None where g is taken to be linear
    shape: Shape | Logistic | None  # None where the curvature is taken to be constant

    def at(self, mu: Array) -> Vec:
        """The second derivatives of f + mu g."""
        return self.of_f if self.of_g is None else self.of_f + self.of_g.rmv(mu)


Hessian = Callable[[Vec], Vec]  # the product with a Hessian
