"""Order quantities for items that share a store."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ._model import Model, equal_split, pytree


@pytree
class Inventory(Model):
    """Minimise ordering plus holding cost, sum(order_cost demand / x + holding_cost x / 2).

    With room to spare, each x is the economic order quantity. Otherwise the
    multiplier is the rent that one more unit of space is worth.
    """

    demand: Array  #: units per period
    order_cost: Any  #: per order
    holding_cost: Any  #: per unit and period
    space: Any  #: per unit
    capacity: Any  #: the limit on sum(space x)

    def f(self, x: Array) -> Array:
        return jnp.sum(self.order_cost * self.demand / x + self.holding_cost * x / 2)

    def g(self, x: Array) -> Array:
        return jnp.sum(self.space * x) - self.capacity

    @property
    def x0(self) -> Array:
        return equal_split(self.capacity / jnp.mean(self.space), self.demand)
