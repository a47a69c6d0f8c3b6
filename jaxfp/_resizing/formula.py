"""The resizing formula: where each variable would go, if the multiplier were mu.

For one variable, let s = f' + mu g' and h = f'' + mu g''. Newton's move is N = -s / h. The
formula also follows the change in h over the move, through two shape parameters p and q:

    t = -log(1 - q N) / q          move = (exp(p t) - 1) / p

Along it the curvature is h exp(-(p + q) t). That is exact for a power, a logarithm, an
exponential, x log x or a quadratic, plus any linear term. For a / x it is the paper's rule,
x sqrt(r / mu). With p = q = 0 it is Newton's step. Since s and h are linear in the multiplier,
nothing here depends on signs.

Binary entropy has a pole at each bound. For it, q = 0 and the move is a logistic function of t.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._nlp import Box, Curvature, Logistic, Shape

# A variable on a bound has this weight in the mean return.
_BOUND_WEIGHT = 1e-3
# The third and fourth derivatives must be within this part of those of binary entropy.
_LOGISTIC = 0.01


class MoveLimits(NamedTuple):
    down: Vec  # down <= 0 <= up
    up: Vec


class Model(NamedTuple):
    """A separable model of f and g around a point, and the move limits within which it holds."""

    g: Array
    grad: Vec
    jac: Vec
    curvature: Curvature
    limits: Any  # with `down` and `up`, as `MoveLimits` has
    relax: bool = False  # whether to aim short of a constraint that is out of reach
    idle: Vec | None = None  # what stands for the move in a lane that is not active
    shift: Vec | None = None  # added to t, to allow for the other variables' moves
    length: Vec | None = None  # the scale of a move, which several rows need
    stiffness: Array | None = None  # g may exceed zero by this times mu
    most: Array | None = None  # a limit on |mu|
    floor: Array | None = None  # the least h, relative to |grad jac|
    rounding: float = 0.0  # see `Problem`

    @property
    def precision(self) -> Precision:
        return Precision.of(self.grad.dtype)

    @property
    def is_piecewise_linear(self) -> bool:
        """In mu."""
        return self.curvature.shape is None and self.curvature.of_g is None

    def second_derivative(self, mu: Array) -> Vec:
        """h, kept positive: a concave variable moves as a linear one does, to its limit."""
        h = v.maximum(self.curvature.at(mu), self.precision.tiny)
        return h if self.floor is None else v.maximum(h, abs(self.grad * (self.jac * self.floor)))

    def parameter(self, mu: Array) -> Vec:
        """t, without the shift."""
        h, far = self.second_derivative(mu), self.precision.largest / 4
        inverse = 1 / h
        newton = v.clip((-self.grad - self.jac * mu) * inverse, -far, far)
        if self.curvature.shape is None:
            return newton
        q = self.curvature.shape.q
        t = v.inverse_box_cox(-q, newton, self._remainder(mu) * inverse)
        return v.where(self.curvature.at(mu) >= h, v.clip(t, -far, far), newton)

    def at(self, mu: Array) -> Vec:
        """`parameter`, for one row or several."""
        cost, (of_f, of_g, shape) = self.jac.rmv(mu), self.curvature
        curvature = Curvature(of_f, None if of_g is None else of_g.rmv(mu), shape)
        return self._replace(jac=cost, curvature=curvature).parameter(jnp.ones((), mu.dtype))

    def along(self, mu: Array, grad: Vec, direction: Array) -> "Model":
        """Of several rows, the model of one whose multiplier is the length of a step from mu.

        `grad` is the slope of the Lagrangian at mu.
        """
        _, of_g, shape = self.curvature
        curvature = Curvature(self.curvature.at(mu), of_g and of_g.rmv(direction), shape)
        g, jac = (direction * self.g).sum(), self.jac.rmv(direction)
        return self._replace(g=g, grad=grad, jac=jac, curvature=curvature, relax=False, idle=None)

    def newton(self, mu: Array) -> Vec:
        """N. Over the move, the slope of each row changes by this times its curvature."""
        return (-self.grad - self.jac * mu) / self.second_derivative(mu)

    def _remainder(self, mu: Array) -> Vec:
        """h (1 - q N). A part that is mere rounding, as for a pure power, would hide a tiny mu."""
        of_f, of_g, shape = self.curvature
        assert shape is not None
        noise = 4 * self.precision.noise

        def part(second: Vec, first: Vec) -> Vec:
            total = second + shape.q * first
            return v.where(abs(total) < noise * abs(second), 0, total)

        in_g = shape.q * self.jac if of_g is None else part(of_g, self.jac)
        return part(of_f, self.grad) + in_g * mu

    def move(self, mu: Array) -> Vec:
        t = self.parameter(mu)
        t = t if self.shift is None else t + self.shift
        move = t if self.curvature.shape is None else self.curvature.shape.move(t)
        return v.clip(v.where(v.isnan(move), 0, move), self.limits.down, self.limits.up)

    def constraint(self, move: Vec, mu: Array) -> Array:
        """g after the move. Its curvature counts only where it leaves the Lagrangian convex."""
        if self.curvature.of_g is None:
            return self.g + v.dot(self.jac, move)
        bend = self._convex_part(mu) * self._double_integral(move)
        return self.g + v.where(abs(move) > 0, self.jac * move + bend, 0).sum()

    def values(self, move: Vec) -> Array:
        """Each of several rows after the move."""
        g = self.g + self.jac.mv(move)
        of_g = self.curvature.of_g
        return g if of_g is None else g + of_g.mv(self._double_integral(move).or_zero())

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
        jac, rate, free = self._response(move, mu)
        return v.where(free, rate * jac, 0).sum()

    def corrected(self, move: Vec, mu: Array, change: Array) -> Vec:
        """The move at mu + |mu| change, to first order; `move` is the move at mu."""
        _, rate, free = self._response(move, mu)
        better = v.clip(move - rate * change, self.limits.down, self.limits.up)
        return v.where(free & (change != 0), better, move)

    def _response(self, move: Vec, mu: Array) -> tuple[Vec, Vec, Vec]:
        """g's slopes after the move, -|mu| dmove/dmu, and which variables respond at all."""
        h, jac, shape = self.second_derivative(mu), self.jac, self.curvature.shape
        if self.curvature.of_g is not None:
            jac = jac + self._convex_part(mu) * ((-self.grad - jac * mu) / h)
        cost = jac * jnp.abs(mu)
        if shape is not None:
            cost, h = (
                cost * shape.speed(move),
                v.where(self.curvature.at(mu) >= h, self._remainder(mu), h),
            )
        rate = cost / h
        return jac, rate, (move > self.limits.down) & (move < self.limits.up) & (rate * jac > 0)

    def rates(self, move: Vec, mu: Array) -> Vec:
        """How far each variable moves per unit of slope; `move` is the move at mu."""
        h, shape = self.second_derivative(mu), self.curvature.shape
        rate = 1 / h if shape is None else shape.speed(move) / self._remainder(mu)
        free = (move > self.limits.down) & (move < self.limits.up) & (h > self.precision.tiny)
        return v.where(free & (rate > 0), rate, 0).or_zero()


def decay_of(second: Vec, third: Vec) -> Vec:
    """p + q = -h'/h."""
    return v.where(second > 0, -third / second, 0).or_zero()


def p_of(x: Vec, decay: Vec, second: Vec, fourth: Vec) -> Vec:
    """p = h'/h - h''/h'."""
    p = fourth / (decay * second) - decay
    # The model has a pole at the move -1 / p. Near a turning point of h that is an artefact, so
    # it may be no nearer than a power's: 1 / decay, or the origin.
    pole = v.maximum(1 / x, 0).or_zero()
    return v.where(v.isfinite(p), v.clip(p, v.minimum(decay, 0), v.maximum(decay, pole)), 0)


def with_logistic(shape: Shape, below: Vec, above: Vec, second: Vec, fourth: Vec) -> Logistic:
    """Where h varies as 1 / (below above) does, for the distances to the two bounds."""
    p, r = 1 / below, 1 / above
    usual = 2 * (p * p - p * r + r * r) * second
    fits = abs(shape.decay - (p - r)) < _LOGISTIC * v.minimum(p, r)
    fits &= abs(fourth - usual) < _LOGISTIC * usual
    return Logistic(v.where(fits, p, shape.p), v.where(fits, p, shape.decay), v.where(fits, r, 0))


def return_weights(box: Box, x: Vec, length: Vec, first: Array) -> Vec:
    """At the start, no bound says anything of the answer."""
    return v.where(first | box.free(x), length, _BOUND_WEIGHT * length)


def mean_return(grad: Vec, jac: Vec, weight: Vec, fallback: Array) -> Array:
    """The size of the paper's multiplier: the total slope of f over that of g."""
    mu = v.dot(abs(grad), weight) / abs(jac).mv(weight)
    return jnp.where(jnp.isfinite(mu) & (mu > 0), mu, jnp.abs(fallback))
