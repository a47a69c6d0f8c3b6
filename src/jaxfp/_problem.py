"""The problem as the kernels see it: a box, and points with their slopes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _vec as v
from ._control import when
from ._structure import Structure
from ._vec import Vec


class Precision(NamedTuple):
    """The constants that follow from the dtype."""

    eps: float
    tiny: float  # the smallest normal number
    huge: float  # stands in for infinity; the product of two is still finite
    tol: float  # the default tolerance

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        info = jnp.finfo(dtype)
        tol = 1e-8 if info.bits == 64 else 5e-5
        return cls(float(info.eps), float(info.tiny), math.sqrt(float(info.max)) / 16, tol)

    @property
    def noise(self) -> float:
        """The relative rounding error to expect in a user's function."""
        return 30 * self.eps

    @property
    def hair(self) -> float:
        """As good as zero, yet with a finite root, logarithm and reciprocal."""
        return float(self.eps**2.5)


class Point(NamedTuple):
    """One evaluation. The return per unit of resource is r = gain / price."""

    x: Vec
    f: Array
    g: Array
    gain: Vec  # -df/dx
    price: Vec  # dg/dx, the paper's c; its blocks are scalars if it is uniform

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.f) & jnp.isfinite(self.g) & self.finite_slopes.all()

    @property
    def finite_slopes(self) -> Vec:
        return v.isfinite(self.gain) & v.isfinite(self.price)


class Problem(NamedTuple):
    """Everything about a problem except its functions."""

    lower: Vec
    upper: Vec
    start: Vec
    equality: bool
    structure: Structure
    below_zero: Vec  # how far below zero each variable is likely to range

    @classmethod
    def of(
        cls, lower: Vec, upper: Vec, start: Vec, equality: bool, structure: Structure
    ) -> "Problem":
        # A very negative bound only stands in for minus infinity; the start says more.
        below_zero = v.clip(-lower, 0, 10 * v.maximum(abs(start), 1))
        return cls(lower, upper, start, equality, structure, below_zero)

    @property
    def precision(self) -> Precision:
        return Precision.of(self.start.dtype)

    @property
    def valid(self) -> Array:
        return (v.isfinite(self.lower) & (self.lower <= self.upper)).all()

    def point(self, x: Vec, f: Array, g: Array, df: Vec, dg: Vec) -> Point:
        """Record an evaluation, dropping infinities that cannot affect the answer."""
        stuck_low, stuck_high = x <= self.lower, x >= self.upper
        df = v.where(stuck_low & (df > 0) & ~v.isfinite(df), self.precision.huge, df)
        df = v.where(stuck_high & (df < 0) & ~v.isfinite(df), -self.precision.huge, df)
        frozen = self.lower >= self.upper
        if self.structure.uniform:
            dg = Vec(tuple(jnp.max(block, initial=-jnp.inf) for block in dg.blocks))
        return Point(x, f, g, v.where(frozen, 0, -df), v.where(frozen, 0, dg))

    def violation(self, g: Array) -> Array:
        return jnp.abs(g) if self.equality else jnp.maximum(g, 0)

    def hair(self, bound: Vec) -> Vec:
        """A distance from a bound too small to matter, at which slopes are finite again."""
        p = self.precision
        return v.where(v.isfinite(bound), 2 * p.eps * abs(bound), 0) + p.hair

    def can_fall(self, x: Vec) -> Vec:
        return x > self.lower + self.hair(self.lower)

    def can_rise(self, x: Vec) -> Vec:
        return x < self.upper - self.hair(self.upper)

    def inside(self, x: Vec) -> Vec:
        return (x > self.lower) & (x < self.upper)

    def depth(self, x: Vec) -> Vec:
        """How far each variable is from empty: x itself, unless it may be negative."""
        return v.minimum(x - v.minimum(self.lower, 0), abs(x) + self.below_zero)

    def grain(self, x: Vec) -> Vec:
        """The magnitude whose rounding error limits how well each variable can be known."""
        return v.maximum(abs(x), self.below_zero)

    def size(self, x: Vec) -> Vec:
        """The length against which an error in each variable is measured."""
        p = self.precision
        return v.minimum(abs(x), x - self.lower) + (p.noise / p.tol) * self.grain(x)

    def span(self, point: Point) -> Vec:
        """A positive length for each variable: its depth, or if it is empty a fair share."""
        depth = self.depth(point.x)
        filled = depth > self.hair(self.lower)

        def with_shares(depth: Vec) -> Vec:
            in_use = v.log(abs(point.price) * depth)
            known = filled & v.isfinite(in_use)
            # A geometric mean, since one variable far from its place can hold any amount.
            typical = jnp.exp(v.where(known, in_use, 0).sum() / v.count(known, depth.dtype))
            spare = jnp.abs(point.g) / float(depth.size)
            resource = jnp.where(known.any() & (point.g > 0), typical, jnp.fmax(typical, spare))
            share, width = resource / abs(point.price), self.upper - self.lower
            share = v.minimum(v.where(v.isfinite(share) & (share > 0), share, 1), width)
            return v.where(filled, depth, v.where(share > 0, share, 1))

        return when(~filled.all(), with_shares, depth)
