"""The bounds on the variables, and the lengths against which their changes are measured."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.precision import Precision
from .._arrays.vec import Vec

# A variable that may be negative is taken to range over this many times its start, or 1.
_RANGE = 10.0


class Box(NamedTuple):
    lower: Vec
    upper: Vec

    @property
    def valid(self) -> Array:
        return ((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)).all()

    @property
    def fixed(self) -> Vec:
        return self.lower >= self.upper

    def clip(self, x: Vec) -> Vec:
        return v.clip(x, self.lower, self.upper)

    def margin(self, bound: Vec) -> Vec:
        """A distance from a bound too small to matter, at which slopes are finite again."""
        p = Precision.of(bound.dtype)
        return v.where(v.isfinite(bound), 2 * p.eps * abs(bound), 0) + p.negligible

    def just_inside(self, x: Vec) -> Vec:
        """The nearest point that is half a margin from the bounds."""
        low = self.lower + self.margin(self.lower) / 2
        high = self.upper - self.margin(self.upper) / 2
        return v.where(low < high, v.clip(x, low, high), x)

    def snap(self, x: Vec) -> Vec:
        """Exactly on each bound that is within the margin."""
        return v.where(
            x <= self.lower + self.margin(self.lower),
            self.lower,
            v.where(x >= self.upper - self.margin(self.upper), self.upper, x),
        )

    def on_bound(self, x: Vec) -> Vec:
        """Exactly, and not merely within the margin."""
        return (x <= self.lower) | (x >= self.upper)

    def can_fall(self, x: Vec) -> Vec:
        return x > self.lower + self.margin(self.lower)

    def can_rise(self, x: Vec) -> Vec:
        return x < self.upper - self.margin(self.upper)

    def can_move(self, x: Vec, direction: Vec) -> Vec:
        return ((direction > 0) & self.can_rise(x)) | ((direction < 0) & self.can_fall(x))

    def free(self, x: Vec) -> Vec:
        return self.can_fall(x) & self.can_rise(x)

    def significant(self, x: Vec, grad: Vec) -> Vec:
        """Without the slopes of fixed variables, and finite where one presses against a bound."""
        huge = Precision.of(x.dtype).huge
        grad = v.where((x <= self.lower) & v.equal(grad, jnp.inf), huge, grad)
        grad = v.where((x >= self.upper) & v.equal(grad, -jnp.inf), -huge, grad)
        return v.where(self.fixed, 0, grad)

    def room(self, x: Vec, direction: Vec) -> Vec:
        """The distance to the bound that lies in a direction."""
        return v.where(direction < 0, x - self.lower, self.upper - x)

    def displace(self, x: Vec, move: Vec, rounding: float = 0.0) -> Vec:
        """x + move, exactly on a bound where rounding alone would miss it."""
        slack = max(rounding, 4 * Precision.of(x.dtype).eps) * abs(move)
        x = x + move
        x = v.where(x <= self.lower + slack, self.lower, x)
        return v.where(x >= self.upper - slack, self.upper, x)


class Sizes(NamedTuple):
    """How large each variable is. For one that cannot be negative, that is x itself."""

    lower: Vec
    start: Vec | None  # None where no variable can be negative
    largest: Any = jnp.inf  # of all the variables, in magnitude

    @property
    def below_zero(self) -> Vec:
        """How far below zero each variable is likely to range."""
        assert self.start is not None
        # A very negative bound only stands in for minus infinity; the start says more.
        reach = v.maximum(v.minimum(abs(self.start), self.largest), 1)
        return v.clip(-self.lower, 0, _RANGE * reach)

    def near(self, x: Vec) -> "Sizes":
        """With the range of the variables narrowed, once all of them are far below the start's."""
        return self if self.start is None else self._replace(largest=jnp.fmax(abs(x).max(), 0))

    def absolute(self, x: Vec) -> Vec:
        return x if self.start is None else abs(x)

    def amount(self, x: Vec) -> Vec:
        """How far each variable is from empty."""
        if self.start is None:
            return x
        return v.minimum(x - v.minimum(self.lower, 0), abs(x) + self.below_zero)

    def magnitude(self, x: Vec) -> Vec:
        """The size whose rounding error limits how well each variable can be known."""
        return x if self.start is None else v.maximum(abs(x), self.below_zero)

    def known_magnitude(self, x: Vec) -> Vec:
        """`magnitude`, whose guess at the range of x may be far too wide, at most the largest x."""
        return x if self.start is None else v.minimum(self.magnitude(x), self.largest)

    def size(self, x: Vec) -> Vec:
        """The length against which an error in each variable is measured."""
        p = Precision.of(x.dtype)
        return v.minimum(self.absolute(x), x - self.lower) + (p.noise / p.tol) * self.magnitude(x)

    def distance(self, old: Vec, new: Vec) -> Array:
        """The largest change in any variable, relative to its size."""
        moved, size = abs(new - old), v.maximum(self.size(new), self.size(old))
        return v.where(moved > 0, moved / (size + Precision.of(old.dtype).tiny), 0).max()
