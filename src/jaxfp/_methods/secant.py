"""Returns on a log scale, and how they changed over the last step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._problem import Point
from .._vec import Vec


class Frame(NamedTuple):
    """A point, with its returns measured against a multiplier."""

    point: Point
    reference: Array  # nonzero, and near mu so that `level` keeps its digits

    @property
    def ratio(self) -> Vec:
        """r / reference; for a variable that g ignores, |gain / reference|."""
        gain, price = self.point.gain, self.point.price
        ignored, cost = v.equal(price, 0), price * self.reference
        return v.where(ignored, abs(gain), gain) / v.where(ignored, jnp.abs(self.reference), cost)

    @property
    def level(self) -> Vec:
        return v.log(abs(self.ratio))

    @property
    def regular(self) -> Vec:
        """Where r has the sign of mu, so that log(r / mu) exists."""
        ratio = self.ratio
        return (ratio > 0) & v.isfinite(ratio)


class Secant(NamedTuple):
    """Another point minus the current one."""

    dx: Vec
    dgain: Vec
    dprice: Vec
    dlevel: Vec
    steady: Vec  # no slope changed sign, so `dlevel` means something

    @classmethod
    def between(cls, here: Frame, b: Point) -> "Secant":
        a = here.point
        same = v.equal(v.sign(a.gain), v.sign(b.gain)) & v.equal(v.sign(a.price), v.sign(b.price))
        dlevel = v.log(b.gain / a.gain * v.where(v.equal(a.price, 0), 1, a.price / b.price))
        steady = same & here.regular & v.isfinite(dlevel)
        dlevel = v.where(steady, dlevel, 0)
        return cls(b.x - a.x, b.gain - a.gain, b.price - a.price, dlevel, steady)
