"""Returns on a log scale, and how they changed over the last step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Shape


class Returns(NamedTuple):
    """A point, with its returns measured against a multiplier."""

    point: Point
    scale: Array  # nonzero, and near mu so that `log_ratio` keeps its digits

    @property
    def ratio(self) -> Vec:
        """r / scale; for a variable that g ignores, |grad / scale|."""
        grad, jac = self.point.grad, self.point.jac
        ignored, cost = v.equal(jac, 0), jac * self.scale
        return v.where(ignored, abs(grad), -grad) / v.where(ignored, jnp.abs(self.scale), cost)

    @property
    def log_ratio(self) -> Vec:
        return v.log(abs(self.ratio))

    @property
    def regular(self) -> Vec:
        """Where r has the sign of mu, so that log(r / mu) exists."""
        ratio = self.ratio
        return (ratio > 0) & v.isfinite(ratio)


class Secant(NamedTuple):
    """Another point minus the current one."""

    dx: Vec
    dgrad: Vec
    djac: Vec
    dlog: Vec
    same_sign: Vec  # no slope changed sign, so `dlog` means something

    @classmethod
    def between(cls, here: Returns, b: Point) -> "Secant":
        a = here.point
        same = v.equal(v.sign(a.grad), v.sign(b.grad)) & v.equal(v.sign(a.jac), v.sign(b.jac))
        dlog = v.log(b.grad / a.grad * v.where(v.equal(a.jac, 0), 1, a.jac / b.jac))
        same_sign = same & here.regular & v.isfinite(dlog)
        dlog = v.where(same_sign, dlog, 0)
        return cls(b.x - a.x, b.grad - a.grad, b.jac - a.jac, dlog, same_sign)


def power_law(point: Point, stride: Vec, gamma: Vec, beta: Vec | None) -> Curvature:
    """The resizing formula's terms for move = stride * box_cox(gamma, log(r / mu)).

    Of a fall in log r, the share `beta` is a rise in |jac|, and the rest a fall in |grad|.
    """
    if beta is None:
        return Curvature(-point.grad / stride, None, Shape(gamma / stride, (gamma + 1) / stride))
    of_f, of_g = (beta - 1) * point.grad / stride, beta * point.jac / stride
    return Curvature(of_f, of_g, Shape(gamma / stride, (gamma + 1 - 2 * beta) / stride))


def either(where: Vec, shaped: Curvature, of_f: Vec, of_g: Vec | None) -> Curvature:
    """`shaped` where that holds, and elsewhere a constant curvature."""
    plain = Curvature(of_f, of_g, Shape(*[v.full_like(of_f, 0)] * 2))
    return jax.tree.map(
        lambda a, b: v.where(where, a, b), shaped, plain, is_leaf=lambda a: isinstance(a, Vec)
    )
