"""Optimum allocation in stratified sampling (the paper's section 4.2)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ._model import Model, equal_split
from ._record import Record, pytree
from ._shapes import NUMBER, Fields, per_variable


@pytree
class _Strata(Record, Model):
    size: Array  #: the units in each stratum
    deviation: Array  #: the standard deviation within each, with divisor size - 1
    _: dataclasses.KW_ONLY
    cost: Any = 1.0  #: per sampled unit
    least: Any = 1.0  #: the smallest sample in a stratum, capped at its size
    most: Any = None  #: the largest; by default its size

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        each = per_variable(
            data, "strata", "size", "deviation", "cost", "least", optional=("most",)
        )
        return each | {name: NUMBER for name in ("budget", "target") if name in data}

    def variance(self, x: Array) -> Array:
        """The variance of the estimated population mean, sampling without replacement."""
        # A stratum of one unit has no spread, whatever (NaN, usually) was computed for it.
        spread = jnp.where(self.size > 1, self.deviation, 0) * (self.size / jnp.sum(self.size))
        # Adding 1 where nothing varies lets such a stratum go unsampled without 0 / 0.
        return jnp.sum(spread**2 * (1 / (x + (spread == 0)) - 1 / jnp.maximum(self.size, 1)))

    def spend(self, x: Array) -> Array:
        """What the sample costs."""
        return jnp.sum(self.cost * x)

    @property
    def lower(self) -> Array:
        return jnp.minimum(self.least, self.size)

    @property
    def upper(self) -> Array:
        return self.size if self.most is None else jnp.minimum(self.most, self.size)


@pytree
class Sampling(_Strata):
    """The sample of least variance for a budget. With unit costs, that is its total size."""

    budget: Any

    _limit = "budget"

    @classmethod
    def random(cls, key: Array, n: int) -> "Sampling":
        """Strata of 50 to 1,000 units, log-normal deviations, and a 10% sample."""
        first, second = jax.random.split(key)
        size = jnp.round(jax.random.uniform(first, (n,), minval=50, maxval=1000))
        return cls(size, jnp.exp(jax.random.normal(second, (n,))), 0.1 * jnp.sum(size))

    def f(self, x: Array) -> Array:
        return self.variance(x)

    def g(self, x: Array) -> Array:
        return self.spend(x) - self.budget

    @property
    def x0(self) -> Array:
        return equal_split(self.budget / jnp.mean(self.cost), self.size)


@pytree
class LeastCostSampling(_Strata):
    """The cheapest sample whose estimate of the mean has at most the target variance."""

    target: Any

    _limit = "target"

    def f(self, x: Array) -> Array:
        return self.spend(x)

    def g(self, x: Array) -> Array:
        return self.variance(x) - self.target

    @property
    def x0(self) -> Array:
        return self.size / 2
