"""What every model has."""

import abc
import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

import jaxfp


class Model(abc.ABC):
    """Minimise `f` subject to `g <= 0`, between `lower` and `upper`, starting from `x0`."""

    @abc.abstractmethod
    def f(self, x: Array) -> Array:
        """The objective."""

    @abc.abstractmethod
    def g(self, x: Array) -> Any:
        """The constraints."""

    @property
    @abc.abstractmethod
    def x0(self) -> Array:
        """A neutral start."""

    @property
    def lower(self) -> Any:
        return 0.0

    @property
    def upper(self) -> Any:
        return jnp.inf

    @property
    def equality(self) -> Any:
        return False

    def solve(self, x0: Any = None, **options: Any) -> jaxfp.Solution:
        """Call `jaxfp.minimize` on this model; `options` are its keyword arguments."""
        given = {k: self._per_variable(options[k], k) for k in ("lower", "upper") if k in options}
        usual = {"lower": self.lower, "upper": self.upper, "equality": self.equality}
        x0 = self.x0 if x0 is None else self._per_variable(x0, "x0")
        return jaxfp.minimize(self.f, self.g, x0, **usual | options | given)

    def _per_variable(self, value: Any, name: str) -> Any:
        """In the order of the model's own labels, if it has any."""
        return value

    def replace(self, **data: Any) -> Self:
        """A copy with some of the data changed."""
        return dataclasses.replace(self, **data)  # type: ignore[type-var]


def equal_split(total: Any, like: Any) -> Array:
    """`total` spread evenly over an array shaped and sharded like `like`."""
    return jnp.zeros_like(like, jnp.result_type(like, 1.0)) + total / jnp.size(like)
