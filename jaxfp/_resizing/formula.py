"""The resizing formula: where each variable would go, if the multiplier were mu.

For one variable, let s = f' + mu g' and h = f'' + mu g''. Newton's move is N = -s / h. The
formula also follows the change in h over the move, through two shape parameters p and q:

    t = -log(1 - q N) / q          move = (exp(p t) - 1) / p

Along it the curvature is h exp(-(p + q) t). That is exact for a power, a logarithm, an
exponential, x log x or a quadratic, plus any linear term. For a / x it is the paper's rule,
x sqrt(r / mu). With p = q = 0 it is Newton's step. Since s and h are linear in the multiplier,
nothing here depends on signs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import rows
from .._arrays import vec as v
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._nlp import Curvature, Problem, Shape


class Model(NamedTuple):
    """A separable model of f and g around a point, and the move limits within which it holds."""

    g: Array
    gain: Vec
    price: Vec
    curvature: Curvature
    down: Vec  # down <= 0 <= up
    up: Vec
    relax: Array | None = None  # whether to aim short of a constraint that is out of reach
    resolution: float = 0.0  # how closely to locate a jump, relative to the change in log mu
    shift: Vec | None = None  # added to t, to allow for the other variables' moves
    length: Vec | None = None  # the scale of a move, which several rows need
    stiffness: Array | None = None  # g may exceed zero by this times mu
    most: Array | None = None  # a limit on |mu|

    @property
    def precision(self) -> Precision:
        return Precision.of(self.gain.dtype)

    def second_derivative(self, mu: Array) -> Vec:
        """h, kept positive: a concave variable moves as a linear one does, to its limit."""
        return v.maximum(self.curvature.at(mu), self.precision.tiny)

    def parameter(self, mu: Array) -> Vec:
        """t, without the shift."""
        h, far = self.second_derivative(mu), self.precision.largest / 4
        inverse = 1 / h
        newton = v.clip((self.gain - self.price * mu) * inverse, -far, far)
        if self.curvature.shape is None:
            return newton
        q = self.curvature.shape.q
        t = v.inverse_box_cox(-q, newton, self._remainder(mu) * inverse)
        return v.where(h > self.precision.tiny, v.clip(t, -far, far), newton)

    def at(self, mu: Array) -> Vec:
        """`parameter`, for one row or several."""
        if mu.ndim == 0:
            return self.parameter(mu)
        cost, (of_f, of_g, shape) = rows.combine(self.price, mu), self.curvature
        curvature = Curvature(of_f, None if of_g is None else rows.combine(of_g, mu), shape)
        return self._replace(price=cost, curvature=curvature).parameter(jnp.ones((), mu.dtype))

    def _remainder(self, mu: Array) -> Vec:
        """h (1 - q N). A part that is mere rounding, as for a pure power, would hide a tiny mu."""
        of_f, of_g, shape = self.curvature
        assert shape is not None
        noise = 4 * self.precision.noise

        def part(second: Vec, first: Vec) -> Vec:
            total = second + shape.q * first
            return v.where(abs(total) < noise * abs(second), 0, total)

        in_g = shape.q * self.price if of_g is None else part(of_g, self.price)
        return part(of_f, -self.gain) + in_g * mu

    def move(self, mu: Array) -> Vec:
        t = self.parameter(mu)
        t = t if self.shift is None else t + self.shift
        move = t if self.curvature.shape is None else v.box_cox(self.curvature.shape.p, t)
        return v.clip(v.where(v.isnan(move), 0, move), self.down, self.up)

    def constraint(self, move: Vec, mu: Array) -> Array:
        """g after the move. Its curvature counts only where it leaves the Lagrangian convex."""
        if self.curvature.of_g is None:
            return self.g + v.dot(self.price, move)
        bend = self._convex_part(mu) * self._double_integral(move)
        return self.g + (self.price * move + bend).sum()

    def values(self, move: Vec) -> Array:
        """Each of several rows after the move."""
        g = self.g + rows.inner(self.price, move)
        of_g = self.curvature.of_g
        return g if of_g is None else g + rows.inner(of_g, self._double_integral(move).or_zero())

    def _convex_part(self, mu: Array) -> Vec:
        of_g = self.curvature.of_g
        assert of_g is not None
        return v.where((self.curvature.at(mu) > 0) | ((mu == 0) & (of_g > 0)), of_g, 0)

    def _double_integral(self, move: Vec) -> Vec:
        """What a unit of curvature adds to a value over the move: move^2 / 2 without a shape."""
        if self.curvature.shape is None:
            return move * move / 2
        p, q = self.curvature.shape.p, self.curvature.shape.q
        t = v.inverse_box_cox(p, move)
        t = v.clip(t, -self.precision.huge, self.precision.huge)
        small, a, b = self.precision.eps**0.25, p * t, q * t
        # Three forms of one function, each free of cancellation where it is used.
        general = (move - v.box_cox(p - q, t)) / q
        small_q = (t * (1 - b * (1 / 2 - b * (1 / 6 - b / 24))) * (1 + p * move) - move) / (p - q)
        series = t * t * (1 / 2 + (2 * a - b) / 6 + (3 * a * (a - b) + b * b) / 24)
        return v.where(abs(b) > small, general, v.where(abs(a) > 2 * small, small_q, series))

    def sensitivity(self, move: Vec, mu: Array) -> Array:
        """-|mu| dg/dmu, from the curvature of the dual function; `move` is the move at mu."""
        h, price, shape = self.second_derivative(mu), self.price, self.curvature.shape
        if self.curvature.of_g is not None:
            price = price + self._convex_part(mu) * ((self.gain - price * mu) / h)
        cost = price * jnp.abs(mu)
        rate = cost / h if shape is None else cost * (1 + shape.p * move) / self._remainder(mu)
        return v.where(
            (move > self.down) & (move < self.up) & (rate * price > 0), rate * price, 0
        ).sum()

    def rates(self, move: Vec, mu: Array) -> Vec:
        """How far each variable moves per unit of slope; `move` is the move at mu."""
        h, shape = self.second_derivative(mu), self.curvature.shape
        rate = 1 / h if shape is None else (1 + shape.p * move) / self._remainder(mu)
        free = (move > self.down) & (move < self.up) & (h > self.precision.tiny)
        return v.where(free & (rate > 0), rate, 0).or_zero()


def shape_from_derivatives(x: Vec, second: Vec, third: Vec, fourth: Vec) -> Shape:
    """The curve with these derivatives has p + q = -h'/h and p = h'/h - h''/h'."""
    decay = v.where(second > 0, -third / second, 0).or_zero()
    # The model has a pole at the move -1 / p. Near a turning point of h that is an artefact, so
    # it may be no nearer than a power's: 1 / decay, or the origin.
    most = v.maximum(decay, v.where(x > 0, 1 / x, 0))
    p = v.clip(-fourth / third - decay, v.minimum(decay, 0), most)
    return Shape(v.where(abs(decay) > 0, p, 0).or_zero(), decay)


def displace(problem: Problem, x: Vec, move: Vec) -> Vec:
    """x + move, exactly on a bound where rounding alone would miss it."""
    slack = 4 * problem.precision.eps * abs(move)
    x = x + move
    x = v.where(x <= problem.lower + slack, problem.lower, x)
    return v.where(x >= problem.upper - slack, problem.upper, x)


def mean_return(gain: Vec, price: Vec, weight: Vec, fallback: Array) -> Array:
    """The size of the paper's multiplier: total gain over total price."""
    mu = v.dot(abs(gain), weight) / rows.inner(abs(price), weight)
    return jnp.where(jnp.isfinite(mu) & (mu > 0), mu, jnp.abs(fallback))
