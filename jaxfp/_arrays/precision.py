"""The constants that follow from a dtype."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

# These are parts of `Problem.rounding`, the most that rounded data may leave of a row. The first is
# the rounding of one number. Rows are redundant if their singular value is below the second.
OF_ONE_NUMBER, REDUNDANT = 0.06, 0.03


class Precision(NamedTuple):
    eps: float
    tiny: float  # the smallest normal number
    largest: float
    tol: float  # the default tolerance

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        info = jnp.finfo(dtype)
        tol = 1e-8 if info.bits == 64 else 5e-5
        return cls(float(info.eps), float(info.tiny), float(info.max), tol)

    @property
    def huge(self) -> float:
        """Stands in for an infinite slope; the product of two is still finite."""
        return math.sqrt(self.largest) / 16

    @property
    def noise(self) -> float:
        """The relative rounding error to expect in a user's function."""
        return 30 * self.eps

    @property
    def steep(self) -> float:
        """How far a penalty outweighs f, which still shows in their sum."""
        return float(self.eps**-0.4)

    @property
    def negligible(self) -> float:
        """As good as zero, yet with a finite root, logarithm and reciprocal.

        It is no power of two: a compiler may narrow that to a subnormal float32, which is flushed.
        """
        return float(1.1 * self.eps**2.5)
