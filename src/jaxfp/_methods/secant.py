"""Returns on a log scale, and how they changed over the last step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._problem import Point, Problem
from .._vec import Vec


class Frame(NamedTuple):
    """A point, with its returns measured against a multiplier."""

    point: Point
    reference: Array  # nonzero, and near mu so that `level` keeps its digits
    level: Vec  # log |r / reference|; for a variable that g ignores, log |gain / reference|

    @classmethod
    def of(cls, point: Point, reference: Array) -> "Frame":
        price = v.where(v.equal(point.price, 0), 1, point.price)
        return cls(point, reference, v.log(abs(point.gain / price / reference)))

    @property
    def regular(self) -> Vec:
        """Where r has the sign of mu, so that log(r / mu) exists."""
        signs = v.sign(self.point.gain) * v.sign(self.point.price) * jnp.sign(self.reference)
        return (signs >= 0) & v.isfinite(self.level)

    def rebased(self, reference: Array) -> "Frame":
        return Frame(
            self.point, reference, self.level + jnp.log(jnp.abs(self.reference / reference))
        )


class Secant(NamedTuple):
    """Another point minus the current one."""

    dx: Vec
    dgain: Vec
    dprice: Vec
    dlevel: Vec
    steady: Vec  # no slope changed sign, so `dlevel` means something
    noise: Vec  # the rounding error of `dlevel`

    @classmethod
    def between(cls, problem: Problem, here: Frame, other: Frame) -> "Secant":
        a, b = here.point, other.point
        same = v.equal(v.sign(a.gain), v.sign(b.gain)) & v.equal(v.sign(a.price), v.sign(b.price))
        steady = same & here.regular & v.isfinite(other.level)
        p = problem.precision
        noise = p.noise + 4 * p.eps * v.where(steady, abs(here.level), 0)
        dlevel = v.where(steady, other.level - here.level, 0)
        return cls(b.x - a.x, b.gain - a.gain, b.price - a.price, dlevel, steady, noise)
