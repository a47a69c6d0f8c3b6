"""A stepped cantilever beam (the paper's section 5.1)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._model import Model, equal_split
from ._record import Record, pytree
from ._shapes import NUMBER, Fields, per_variable


@pytree
class Cantilever(Record, Model):
    """Share out material to minimise the tip deflection, sum(flexibility / x^2).

    The defaults are the paper's two segments.
    """

    flexibility: Any = (32.0, 1.0)  #: each segment's part in the deflection, at unit size
    length: Any = (2.0, 1.0)
    volume: Any = 1.0  #: the limit on sum(length x)

    _limit = "volume"

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        return per_variable(data, "segments", "flexibility", "length") | {"volume": NUMBER}

    def f(self, x: Array) -> Array:
        return jnp.sum(self.flexibility / x**2)

    def g(self, x: Array) -> Array:
        return jnp.sum(self.length * x) - self.volume

    @property
    def x0(self) -> Array:
        return equal_split(self.volume / jnp.mean(self.length), self.flexibility)
