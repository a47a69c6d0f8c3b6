"""Order quantities for items that share a store."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._model import Model, equal_split
from ._record import Record, pytree
from ._shapes import NUMBER, Fields, per_variable


@pytree
class Inventory(Record, Model):
    """Minimise ordering plus holding cost, sum(order_cost demand / x + holding_cost x / 2).

    With room to spare, each x is the economic order quantity. Otherwise the
    multiplier is the rent that one more unit of space is worth.
    """

    demand: Array  #: units per period
    order_cost: Any  #: per order
    holding_cost: Any  #: per unit and period
    space: Any  #: per unit
    capacity: Any  #: the limit on sum(space x)

    _limit = "capacity"

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        each = per_variable(data, "items", "demand", "order_cost", "holding_cost", "space")
        return each | {"capacity": NUMBER}

    def f(self, x: Array) -> Array:
        return jnp.sum(self.order_cost * self.demand / x + self.holding_cost * x / 2)

    def g(self, x: Array) -> Array:
        return jnp.sum(self.space * x) - self.capacity

    @property
    def x0(self) -> Array:
        return equal_split(self.capacity / jnp.mean(self.space), self.demand)
