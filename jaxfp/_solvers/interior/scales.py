"""The scale of each variable and row, of which every small term is a fixed part.

So no step depends on units. And since |J| size <= rows and |J|' price <= slopes, proximal terms of
the part e keep every J^2 / (rho delta) below 1 / e^2, which bounds the rounding in the factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.precision import Precision
from .evaluation import Derivatives

# Curvature needs only so much of a proximal term, as a power of eps.
_CURVED = 0.9


class Scales(NamedTuple):
    size: Array  # of each variable
    price: Array  # of each multiplier
    rows: Array  # of the terms of each row
    slopes: Array  # of the terms of each slope of the Lagrangian
    bend: Array  # of the entries of each row of its Hessian
    length: Array  # over which that is taken to hold, since a bound may be a pole

    @classmethod
    def of(cls, at: Derivatives, size: Array, price: Array, length: Array) -> "Scales":
        rows = jnp.maximum(abs(at.jacobian).mv(size) + abs(at.values.g), at.terms)
        slopes = abs(at.jacobian).rmv(price) + abs(at.values.grad)
        bend = at.hessian.sizes(length) / length
        return cls(size, price, jnp.where(rows > 0, rows, 1), slopes, bend, length)

    @property
    def held(self) -> float:
        """A diagonal so many times its scale holds a variable or a multiplier still."""
        return float(Precision.of(self.size.dtype).eps ** -1.25)

    @property
    def worth(self) -> Array:
        """The scale of the Lagrangian."""
        return (self.slopes * self.size + 0.01 * self.bend * self.length**2).sum()

    @property
    def stiffness(self) -> Array:
        """Positive, even for a variable that f and g ignore."""
        whole = self.slopes / self.size + self.bend
        return jnp.where(whole > 0, whole, 1 / self.size**2)

    def held_back(self, move: Array, damping: Array) -> Array:
        """Of each slope, by the part of rho that the curvature brings."""
        return move * self.bend * (float(Precision.of(move.dtype).eps ** _CURVED) + damping)

    def proximal(self, part: Array | float, damping: Array | float) -> tuple[Array, Array]:
        """rho and delta."""
        eps = Precision.of(self.size.dtype).eps
        rho = part * self.slopes / self.size + (eps**_CURVED + damping) * self.stiffness
        return rho, part * self.rows / self.price
