"""The secant model of coupled variables: a diagonal D, and block BFGS on recent pairs (s, y):

    B = D + y' (s y')^-1 y - D s' (s D s')^-1 s D

While every return has the sign of mu, as the paper assumes, s and y are changes in log(x + shift)
and log r, where such problems are nearly linear. Otherwise, and if that has not soon finished,
they are changes in x and in the Lagrangian's slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._linalg.basis import orthonormal
from ..._nlp import Curvature, Hessian, Problem
from .bfgs import block_bfgs
from .pairs import Pairs
from .returns import Returns, Secant, either, power_law

# The figures below were chosen on the benchmark families and the stress run.
_LOG_STEPS = 30
# The most that one step may change the stiffness of all variables, and how fast one departs
# from the others. In logarithms smooth functions are much alike, so differences also fade.
_SHARED_CHANGE, _OWN_RATE_LOG, _OWN_RATE, _FADE = 4.0, 0.1, 0.2, 0.08
# After a long step, a stiffness this far above what the slopes suggest was learned elsewhere.
_LONG, STALE = 0.1, 1e5
# A step that meets this many times the expected curvature is an outlier, which says little
# about the curvature here. In logarithms it is toned down.
_OUTLIER = 30.0


class Memory(NamedTuple):
    logarithmic: Array
    length: Vec  # the units of x and of the slopes, which follow the point while logarithmic
    slope: Vec
    pairs: Pairs  # in those units, like the two below
    stiffness: Vec  # the diagonal of the Hessian
    elasticity: Array  # of g's slope with respect to its own variable

    @property
    def curvature(self) -> Vec:
        return self.stiffness * self.slope / self.length

    @property
    def scales(self) -> tuple[Vec, Vec]:
        """What s and y are multiplied by to make the diagonal 1."""
        both, ratio = v.sqrt(self.length) * v.sqrt(self.slope), v.sqrt(self.stiffness)
        return both * ratio, both / ratio


def init(problem: Problem, returns: Returns, span: Vec, length: Vec) -> Memory:
    slope = abs(returns.point.jac * returns.scale)
    slope = v.where(returns.regular & (slope > 0), slope, v.maximum(slope, abs(returns.point.grad)))
    stiffness = v.where(slope > 0, 2 * length / span, problem.precision.negligible)
    zero, slope = jnp.zeros_like(returns.point.f), v.where(slope > 0, slope, 1)
    return Memory(jnp.asarray(True), length, slope, Pairs.empty(length), stiffness, zero)


def remember(
    problem: Problem,
    returns: Returns,
    length: Vec,
    secant: Secant,
    m: Memory,
    mu: Array,
    steps: Array,
    stepped: Array,
) -> Memory:
    """Take in the last step, whether it was accepted or not."""
    point, p = returns.point, problem.precision
    m = _follow(problem, returns, length, secant, m, steps)
    s, y = secant.dx / m.length, (secant.djac * mu + secant.dgrad) / m.slope
    s = v.where(m.logarithmic, v.log1p(v.maximum(s, -0.999)), s)
    y = v.where(m.logarithmic & secant.same_sign, v.sign(point.grad) * secant.dlog, y)

    # Changes in log r share a part that belongs to mu, and only hold along the constraint.
    free, (to_s, to_y) = problem.box.free(point.x) | (abs(s) > 0), m.scales
    normal = v.where(free & m.logarithmic & (mu != 0), point.jac / m.slope * to_y, 0)
    whole, along = s * to_s, orthonormal(normal).without
    step, change = along(whole), along(v.where(free, y * to_y, 0))
    ss, sy, yy = (step * step).sum(), (step * change).sum(), (change * change).sum()
    sideways = ss > 1e-4 * (whole * whole).sum()
    useful = sideways & (sy > 0) & jnp.isfinite(yy)

    # With the right diagonal, y is as large as s: overall, and for each variable on average.
    shared = (yy / ss) ** jnp.where(m.logarithmic, 1 / 2, 1 / 4).astype(ss.dtype)
    shared = jnp.clip(shared, 1 / _SHARED_CHANGE, _SHARED_CHANGE)
    # A step that found no curvature asks for a longer one.
    shared = jnp.where(useful, shared, jnp.where(sideways, 0.5, 1))
    own = v.log(abs(change / whole) * jnp.sqrt(ss / yy))
    own = v.where(useful & v.isfinite(own), v.clip(own, -5, 5), 0)
    exponent = v.log(m.stiffness)
    deviation = exponent - v.where(free, exponent, 0).sum() / jnp.maximum(v.count(free, s.dtype), 1)
    own = v.where(m.logarithmic, _OWN_RATE_LOG * own - _FADE * deviation, _OWN_RATE * own)
    stiffness = m.stiffness * shared * v.exp(own)

    steepness = (abs(point.grad) + abs(point.jac * mu)) / m.slope
    ceiling = STALE * steepness * (m.length / length)
    long = (abs(secant.dx) / length).max() > _LONG
    stiffness = v.where(long & (ceiling > 0), v.minimum(stiffness, ceiling), stiffness)

    if not problem.structure.linear:
        fitted = _elasticity(returns, secant, s, v.where(free, m.slope * m.length, 0))
        m = m._replace(elasticity=jnp.where(useful & jnp.isfinite(fitted), fitted, m.elasticity))
    y = y * jnp.where(m.logarithmic, jnp.minimum(1, _OUTLIER * sy / yy), 1)
    return m._replace(
        pairs=m.pairs.pushed(s / jnp.sqrt(sy), y / jnp.sqrt(sy), stepped & useful),
        stiffness=v.clip(stiffness, p.tiny, p.huge**2),
    )


def _follow(
    problem: Problem, returns: Returns, length: Vec, secant: Secant, m: Memory, steps: Array
) -> Memory:
    """Move the units to the point; or leave logarithms, for good."""
    point = returns.point
    side, slope = v.sign(point.jac), abs(point.jac * returns.scale)
    opposed = v.sign(point.grad) * side * jnp.sign(returns.scale) <= 0
    regular = opposed & (slope > 0) & (side * (point.jac + secant.djac) >= 0)
    regular |= problem.box.fixed
    logarithmic = m.logarithmic & regular.all() & (steps < _LOG_STEPS)
    follows = logarithmic & (slope > 0)
    return m._replace(
        logarithmic=logarithmic,
        length=v.where(follows, length, m.length),
        slope=v.where(follows, slope, m.slope),
    )


def _elasticity(returns: Returns, secant: Secant, s: Vec, weight: Vec) -> Array:
    """The slope of log |jac| against log x, by weighted least squares."""
    weight, z = v.where(secant.same_sign, weight, 0), v.where(secant.same_sign, s, 0)
    z = z - (weight * z).sum() / weight.sum()
    dlog = v.where(weight > 0, v.log1p(secant.djac / returns.point.jac), 0)
    return jnp.clip((weight * z * dlog).sum() / (weight * z * z).sum(), -3, 3)


def curvature(problem: Problem, returns: Returns, m: Memory) -> Curvature:
    """The diagonal alone."""
    point, linear = returns.point, problem.structure.linear
    gamma = -v.sign(point.grad) / m.stiffness
    stride = gamma * m.length
    shaped = power_law(point, stride, gamma, None if linear else gamma * m.elasticity)
    of_g = None if linear else v.full_like(gamma, 0)
    return either(returns.regular & m.logarithmic & (abs(gamma) > 0), shaped, m.curvature, of_g)


def hessian(m: Memory) -> Hessian:
    """Block BFGS, in the resizing formula's parameter."""
    to_s, to_y = m.scales
    s, y = m.pairs.newest(m.pairs.capacity)
    product, root = block_bfgs(s * to_s, y * to_y), to_s / m.length
    return lambda t: product(t * root) * root
