"""Search for a missing vessel (the paper's section 4.1)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._model import Model, equal_split
from ._record import Record, pytree
from ._shapes import NUMBER, Fields, per_variable


@pytree
class Search(Record, Model):
    """Share out search time to maximise the chance of a find, sum(a (1 - exp(-b x))).

    f is minus that chance. The arrays may have any shape, such as a map.
    """

    probability: Array  #: a: that the object is in each cell
    detection: Array  #: b: the rate at which time in a cell finds it there
    budget: Any  #: the total time

    _limit = "budget"

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        return per_variable(data, "cells", "probability", "detection") | {"budget": NUMBER}

    @classmethod
    def random(cls, key: Array, n: int, budget: Any = None) -> "Search":
        """a in U(0.1, 1) and b in U(0.1, 3); the budget is n / 2 unless given."""
        a, b = jax.random.uniform(key, (2, n))
        return cls(0.1 + 0.9 * a, 0.1 + 2.9 * b, n / 2 if budget is None else budget)

    def f(self, x: Array) -> Array:
        return jnp.sum(self.probability * (jnp.exp(-self.detection * x) - 1))

    def g(self, x: Array) -> Array:
        return jnp.sum(x) - self.budget

    @property
    def x0(self) -> Array:
        return equal_split(self.budget, self.probability)
