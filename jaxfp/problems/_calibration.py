"""Calibration of survey weights (Deville and Sarndal, 1992)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from ._model import Model, pytree


@pytree
class Calibration(Model):
    """The weights nearest to the design weights that reproduce known totals.

    Redundant totals, such as both margins of a table, need no special care.
    """

    weights: Array  #: (units,) design weights, all positive
    auxiliary: Array  #: (units, totals) the variables whose totals are known
    totals: Array
    _: dataclasses.KW_ONLY
    distance: str = dataclasses.field(default="raking", metadata={"static": True})  #: or "linear"
    least: Any = None  #: the smallest ratio to a design weight; linear ones may else be negative
    most: Any = None  #: the largest

    def f(self, x: Array) -> Array:
        if self.distance == "raking":
            return jnp.sum(xlogy(x, x / self.weights) - x + self.weights)
        if self.distance == "linear":
            return jnp.sum((x - self.weights) ** 2 / self.weights) / 2
        raise ValueError(f'distance must be "raking" or "linear"; got {self.distance!r}.')

    def g(self, x: Array) -> Array:
        return jnp.matmul(x, self.auxiliary, precision="highest") - self.totals

    @property
    def equality(self) -> bool:
        return True

    @property
    def x0(self) -> Array:
        return self.weights

    @property
    def lower(self) -> Any:
        if self.least is None:
            return None if self.distance == "linear" else 0.0
        return self.least * self.weights

    @property
    def upper(self) -> Any:
        return None if self.most is None else self.most * self.weights
