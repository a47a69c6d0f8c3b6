"""The nonlinear program as the kernels see it: a box, and points with their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import rows
from ._arrays import vec as v
from ._arrays.precision import Precision
from ._arrays.vec import Vec
from ._tracing.structure import Structure

# Rows' terms in the slopes may, overall, be this many times their sum. More shows redundant rows.
_CANCELLING = 30.0
# A variable that may be negative is taken to range over this many times its start, or 1.
_RANGE = 10.0


def violation(g: Array, equality: Any) -> Array:
    """Of each row."""
    return jnp.where(equality, jnp.abs(g), jnp.maximum(g, 0))


class Point(NamedTuple):
    """One evaluation. The return per unit of resource is r = gain / price.

    With several constraints, g is a vector and the price has a row for each.
    """

    x: Vec
    f: Array
    g: Array
    gain: Vec  # -df/dx
    price: Vec  # dg/dx, the paper's c; its blocks are scalars if it is uniform
    finite: Array  # f, g and all slopes
    flat: Array  # f has no slope; or g has none, and is violated
    scale: Array | None = None  # of each of several rows; positive

    @property
    def total_price(self) -> Vec:
        return self.cost(jnp.ones_like(self.g))

    @property
    def finite_slopes(self) -> Vec:
        return v.isfinite(self.gain) & v.isfinite(self.total_price)

    def cost(self, mu: Array) -> Vec:
        """The slope of mu . g."""
        return rows.combine(self.price, mu)

    def surrogate(self, weights: Array) -> "Point":
        """The point of the one constraint weights . g."""
        return self._replace(g=(weights * self.g).sum(), price=self.cost(weights), scale=None)


class Shape(NamedTuple):
    """How each variable's curvature h varies. See `_resizing.formula`."""

    p: Vec
    decay: Vec  # -h' / h

    @property
    def q(self) -> Vec:
        return self.decay - self.p


class Curvature(NamedTuple):
    """Each variable's second derivatives."""

    of_f: Vec
    of_g: Vec | None  # None where g is taken to be linear
    shape: Shape | None  # None where the curvature is taken to be constant

    def at(self, mu: Array) -> Vec:
        """The second derivatives of f + mu g."""
        return self.of_f if self.of_g is None else self.of_f + rows.combine(self.of_g, mu)


Hessian = Callable[[Vec], Vec]  # the product with a Hessian


class Problem(NamedTuple):
    """Everything about a problem except its functions."""

    lower: Vec
    upper: Vec
    start: Vec
    equality: Any  # a bool; for several rows, a NumPy array of them
    structure: Structure
    exact: bool  # each evaluation comes with second derivatives
    below_zero: Vec | None  # how far below zero each variable is likely to range, if at all

    @classmethod
    def of(
        cls, lower: Vec, upper: Vec, start: Vec, equality: Any, structure: Structure, exact: bool
    ) -> "Problem":
        # A very negative bound only stands in for minus infinity; the start says more.
        below_zero = v.clip(-lower, 0, _RANGE * v.maximum(abs(start), 1))
        equality = np.array(equality) if np.ndim(equality) else equality
        return cls(lower, upper, start, equality, structure, exact, below_zero)

    def near(self, x: Vec) -> "Problem":
        """With the range of the variables narrowed, once all of them are far below the start's."""
        if self.below_zero is None:
            return self
        return self._replace(
            below_zero=v.minimum(self.below_zero, _RANGE * jnp.fmax(abs(x).max(), 1))
        )

    @property
    def precision(self) -> Precision:
        return Precision.of(self.start.dtype)

    @property
    def several(self) -> bool:
        return np.ndim(self.equality) > 0

    @property
    def valid(self) -> Array:
        return ((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)).all()

    @property
    def fixed(self) -> Vec:
        return self.lower >= self.upper

    def point(self, x: Vec, f: Array, g: Array, df: Vec, dg: Vec) -> Point:
        """Record an evaluation, dropping infinities that cannot affect the answer."""
        huge = self.precision.huge
        df = v.where((x <= self.lower) & v.equal(df, jnp.inf), huge, df)
        df = v.where((x >= self.upper) & v.equal(df, -jnp.inf), -huge, df)
        if self.structure.uniform:
            dg = Vec(tuple(jnp.max(block, initial=-jnp.inf) for block in dg.blocks))
        gain, price = v.where(self.fixed, 0, -df), v.where(self.fixed, 0, dg)
        # A sum is the quickest pass that a NaN or an infinity cannot hide from.
        if self.several:
            scale, steepest = rows.inner(abs(price), self.magnitude(x)), rows.largest(price)
            finite = jnp.isfinite(f) & jnp.isfinite(gain.sum() / 2 + (scale + jnp.abs(g)).sum() / 2)
            violated = self.violation(g) > 0
            flat = jnp.where(
                violated.any(), (violated & (steepest == 0)).any(), abs(gain).max() == 0
            )
            scale, unit = scale + jnp.abs(g), jnp.where(steepest > 0, steepest, 1)
            scale = jnp.where(scale > self.precision.negligible * unit, scale, unit)
            return Point(x, f, g, gain, price, finite, flat, scale)
        finite = jnp.isfinite(f) & jnp.isfinite(g) & jnp.isfinite(gain.sum() / 2 + price.sum() / 2)
        flat = jnp.where(self.violation(g) > 0, (price * price).sum(), (gain * gain).sum()) == 0
        return Point(x, f, g, gain, price, finite, flat)

    def just_inside(self, x: Vec) -> Vec:
        """Where to evaluate. A slope exactly on a bound is whatever a `where` defines it to be."""
        if not self.structure.piecewise:
            return x
        low, high = (
            self.lower + self.margin(self.lower) / 2,
            self.upper - self.margin(self.upper) / 2,
        )
        return v.where(low < high, v.clip(x, low, high), x)

    def blank_point(self) -> Point:
        """Zeros, in the form of a point."""
        zero, zeros = jnp.zeros((), self.start.dtype), v.full_like(self.start, 0)
        shape = np.shape(self.equality)
        price = v.lift(lambda a: jnp.broadcast_to(a, shape + a.shape))(zeros)
        return self.point(zeros, zero, jnp.zeros(shape, zero.dtype), zeros, price)

    def violation(self, g: Array) -> Array:
        return violation(g, self.equality)

    def total_violation(self, g: Array, scale: Array | None) -> Array:
        """One number, which for several rows is the norm of their relative violations."""
        if scale is None:
            return self.violation(g)
        return jnp.linalg.norm(self.violation(g) / scale, axis=-1)

    def margin(self, bound: Vec) -> Vec:
        """A distance from a bound too small to matter, at which slopes are finite again."""
        p = self.precision
        return v.where(v.isfinite(bound), 2 * p.eps * abs(bound), 0) + p.negligible

    def can_fall(self, x: Vec) -> Vec:
        return x > self.lower + self.margin(self.lower)

    def can_rise(self, x: Vec) -> Vec:
        return x < self.upper - self.margin(self.upper)

    def can_move(self, x: Vec, direction: Vec) -> Vec:
        return ((direction > 0) & self.can_rise(x)) | ((direction < 0) & self.can_fall(x))

    def free(self, x: Vec) -> Vec:
        return self.can_fall(x) & self.can_rise(x)

    def room(self, x: Vec, direction: Vec) -> Vec:
        """The distance to the bound that lies in a direction."""
        return v.where(direction < 0, x - self.lower, self.upper - x)

    def absolute(self, x: Vec) -> Vec:
        return x if self.below_zero is None else abs(x)

    def amount(self, x: Vec) -> Vec:
        """How far each variable is from empty: x itself, unless it may be negative."""
        if self.below_zero is None:
            return x
        return v.minimum(x - v.minimum(self.lower, 0), abs(x) + self.below_zero)

    def magnitude(self, x: Vec) -> Vec:
        """The size whose rounding error limits how well each variable can be known."""
        return x if self.below_zero is None else v.maximum(abs(x), self.below_zero)

    def size(self, x: Vec) -> Vec:
        """The length against which an error in each variable is measured."""
        p = self.precision
        return v.minimum(self.absolute(x), x - self.lower) + (p.noise / p.tol) * self.magnitude(x)

    def distance(self, old: Vec, new: Vec) -> Array:
        """The largest change in any variable, relative to its size."""
        moved, size = abs(new - old), v.maximum(self.size(new), self.size(old))
        return v.where(moved > 0, moved / (size + self.precision.tiny), 0).max()

    def resource(self, point: Point) -> Array:
        """The scale of g: what the variables hold of the resource, and what is left or owed."""
        if point.scale is not None:
            return point.scale
        return v.dot(abs(point.price), self.absolute(point.x)) + jnp.abs(point.g)

    def cancellation(self, point: Point, mu: Array) -> Array:
        """How many times the rows' terms in the slopes exceed what they may sum to. 1 is normal."""
        cost, size = abs(point.cost(mu)), self.magnitude(point.x)
        # A bound takes up any cost, so that one says nothing of how large mu needs to be.
        held = v.where(self.free(point.x), 0, cost)
        net = v.dot(abs(point.gain) + (cost - held), size)
        gross = v.dot(rows.combine(abs(point.price), jnp.abs(mu)) - held, size)
        return jnp.fmax(gross / (_CANCELLING * net), 1)

    def cost_size(self, point: Point, mu: Array) -> Vec:
        """The size of the terms of mu . g's slope, unless the multipliers mostly cancel."""
        if mu.ndim == 0:
            return abs(point.cost(mu))
        gross = rows.combine(abs(point.price), jnp.abs(mu))
        return v.maximum(abs(point.cost(mu)), gross / self.cancellation(point, mu))

    def slope_size(self, point: Point, mu: Array) -> Vec:
        """The larger of the two terms in the Lagrangian's slope."""
        return v.maximum(abs(point.gain), self.cost_size(point, mu))

    def typical(self, point: Point) -> Vec:
        """A positive length for each variable: its amount, or if it is empty an equal share."""
        amount = self.amount(point.x)
        if point.scale is not None:
            sizes = point._replace(g=jnp.abs(point.g), price=abs(point.price))
            point = sizes.surrogate(1 / point.scale)
        if self.structure.linear:
            each = self.resource(point) / float(amount.size)
        else:
            # A geometric mean, since one variable beside a pole can hold any amount.
            held = v.log(abs(point.price) * amount)
            known = (amount > self.margin(self.lower)) & v.isfinite(held)
            each = jnp.exp(v.where(known, held, 0).sum() / v.count(known, amount.dtype))
            spare = jnp.abs(point.g) / float(amount.size)
            each = jnp.where((point.g > 0) & (each > 0), each, jnp.fmax(each, spare))
        share = each / abs(point.price)
        # A price that is zero on a bound is only tiny just inside it.
        most = self.precision.negligible**-0.5 if self.structure.piecewise else jnp.inf
        share = v.minimum(v.where((share < most) & (share > 0), share, 1), self.upper - self.lower)
        return v.where(amount > self.margin(self.lower), amount, v.where(self.fixed, 1, share))
