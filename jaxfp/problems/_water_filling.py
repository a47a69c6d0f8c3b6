"""Power allocation over parallel channels."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._model import Model, equal_split
from ._record import Record, pytree
from ._shapes import NUMBER, Fields, per_variable


@pytree
class WaterFilling(Record, Model):
    """Share out power to maximise the capacity sum(log(1 + gain x)); f is minus that.

    The water level is 1 / multiplier.
    """

    gain: Array  #: each channel's signal-to-noise ratio per unit of power
    budget: Any  #: the total power

    _limit = "budget"

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        return per_variable(data, "channels", "gain") | {"budget": NUMBER}

    @classmethod
    def random(cls, key: Array, n: int) -> "WaterFilling":
        """Noise floors 1 / gain in U(0.1, 3), and a budget of n / 2."""
        return cls(1 / jax.random.uniform(key, (n,), minval=0.1, maxval=3), n / 2)

    def f(self, x: Array) -> Array:
        return -jnp.sum(jnp.log1p(self.gain * x))

    def g(self, x: Array) -> Array:
        return jnp.sum(x) - self.budget

    @property
    def x0(self) -> Array:
        return equal_split(self.budget, self.gain)
