"""The model for coupled variables, whose own secants mislead: a diagonal, and recent pairs.

While every return has the sign of mu, as the paper assumes, the model starts out in
log(x + shift) and log r, where such problems are nearly linear. Otherwise, and if that
has not soon finished, it is a quadratic in x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._allocate import Response
from .._problem import Problem
from .._vec import Vec
from .bfgs import along, unit
from .pairs import Pairs
from .secant import Frame, Secant

# The figures below were chosen on the benchmark families and the stress run.
_LOG_STEPS = 30
# The most that one step may change the stiffness of all variables, and how fast one departs
# from the others. In logarithms smooth functions are much alike, so differences also fade.
_SHARED_CHANGE, _OWN_RATE_LOG, _OWN_RATE, _FADE = 4.0, 0.1, 0.2, 0.08
# After a long step, a stiffness this far above what the slopes suggest was learned elsewhere.
_LONG, _ABSURD = 0.1, 1e5
# A step that meets this many times the expected curvature has hit a wall, and says little
# about the curvature here. In logarithms it is toned down; otherwise it is dropped.
_WALL_LOG, _WALL = 30.0, 1e4


class Memory(NamedTuple):
    logarithmic: Array
    length: Vec  # the units of x and of the slopes, which follow the point while logarithmic
    slope: Vec
    pairs: Pairs  # in those units, like the two below
    stiffness: Vec  # the diagonal of the Hessian
    last_step: Array
    elasticity: Array  # of the price with respect to its own variable

    @property
    def curvature(self) -> Vec:
        return self.stiffness * self.slope / self.length

    @property
    def scales(self) -> tuple[Vec, Vec]:
        """What s and y are multiplied by to make the diagonal 1."""
        both, ratio = v.sqrt(self.length) * v.sqrt(self.slope), v.sqrt(self.stiffness)
        return both * ratio, both / ratio


def init(problem: Problem, frame: Frame, span: Vec, length: Vec) -> Memory:
    slope = abs(frame.point.price * frame.reference)
    slope = v.where(frame.regular & (slope > 0), slope, v.maximum(slope, abs(frame.point.gain)))
    stiffness = v.where(slope > 0, 2 * length / span, problem.precision.hair)
    zero, slope = jnp.zeros_like(frame.point.f), v.where(slope > 0, slope, 1)
    return Memory(jnp.asarray(True), length, slope, Pairs.empty(length), stiffness, zero, zero)


def remember(
    problem: Problem, frame: Frame, length: Vec, secant: Secant, m: Memory, mu: Array, steps: Array
) -> Memory:
    """Take in the last step, whether it was accepted or not."""
    point, p = frame.point, problem.precision
    m = _follow(problem, frame, length, secant, m, steps)
    # Too large a mu would inflate the curvature, and so the next mu; too small a one would
    # hide the curvature of a g that is still violated.
    mu = frame.reference * jnp.clip(mu / frame.reference, 0.5 * (point.g > 0), 3)
    s, y = secant.dx / m.length, (secant.dprice * mu - secant.dgain) / m.slope
    s = v.where(m.logarithmic, v.log1p(v.maximum(s, -0.999)), s)
    y = v.where(m.logarithmic & secant.steady, -v.sign(point.gain) * secant.dlevel, y)

    # Changes in log r share a part that belongs to mu, and only hold along the constraint.
    free, (to_s, to_y) = problem.inside(point.x) | (abs(s) > 0), m.scales
    normal = unit(v.where(free & m.logarithmic & (mu != 0), point.price / m.slope * to_y, 0))
    whole = s * to_s
    moved, felt = along(whole, normal), along(v.where(free, y * to_y, 0), normal)
    ss, sy, yy = (moved * moved).sum(), (moved * felt).sum(), (felt * felt).sum()
    sideways = ss > 1e-4 * (whole * whole).sum()
    useful = sideways & (sy > 0) & jnp.isfinite(yy)

    # With the right diagonal, y is as large as s: overall, and for each variable on average.
    shared = (yy / ss) ** jnp.where(m.logarithmic, 1 / 2, 1 / 4).astype(ss.dtype)
    shared = jnp.clip(shared, 1 / _SHARED_CHANGE, _SHARED_CHANGE)
    # A step that found no curvature asks for a longer one; so does a step that went nowhere.
    stride = (abs(secant.dx) / length).max()
    shared = jnp.where(useful, shared, jnp.where(sideways, 0.5, 1))
    shared = jnp.where(stride < p.eps, 1 / _SHARED_CHANGE, shared)
    own = v.log(abs(felt / whole) * jnp.sqrt(ss / yy))
    own = v.where(useful & v.isfinite(own), v.clip(own, -5, 5), 0)
    exponent = v.log(m.stiffness)
    deviation = exponent - v.where(free, exponent, 0).sum() / jnp.maximum(v.count(free, s.dtype), 1)
    own = v.where(m.logarithmic, _OWN_RATE_LOG * own - _FADE * deviation, _OWN_RATE * own)
    stiffness = m.stiffness * shared * v.exp(own)

    steepness = (abs(point.gain) + abs(point.price * mu)) / m.slope
    ceiling = _ABSURD * steepness * (m.length / length)
    stiffness = v.where((stride > _LONG) & (ceiling > 0), v.minimum(stiffness, ceiling), stiffness)

    if not problem.structure.linear:
        fitted = _elasticity(frame, secant, s, v.where(free, m.slope * m.length, 0))
        m = m._replace(elasticity=jnp.where(useful & jnp.isfinite(fitted), fitted, m.elasticity))
    y = y * jnp.where(m.logarithmic, jnp.minimum(1, _WALL_LOG * sy / yy), 1)
    return m._replace(
        pairs=m.pairs.pushed(s / jnp.sqrt(sy), y / jnp.sqrt(sy), useful & (yy < _WALL**2 * ss)),
        stiffness=v.clip(stiffness, p.tiny, p.huge**2),
        last_step=abs(s).max(),
    )


def _follow(
    problem: Problem, frame: Frame, length: Vec, secant: Secant, m: Memory, steps: Array
) -> Memory:
    """Move the units to the point; or leave logarithms, for good."""
    point = frame.point
    side, slope = v.sign(point.price), abs(point.price * frame.reference)
    opposed = v.sign(point.gain) * side * jnp.sign(frame.reference) >= 0
    regular = opposed & (slope > 0) & (side * (point.price + secant.dprice) >= 0)
    regular |= problem.lower >= problem.upper
    logarithmic = m.logarithmic & regular.all() & (steps < _LOG_STEPS)
    follows = logarithmic & (slope > 0)
    return m._replace(
        logarithmic=logarithmic,
        length=v.where(follows, length, m.length),
        slope=v.where(follows, slope, m.slope),
    )


def _elasticity(frame: Frame, secant: Secant, s: Vec, weight: Vec) -> Array:
    """The slope of log price against log x, by weighted least squares."""
    weight, z = v.where(secant.steady, weight, 0), v.where(secant.steady, s, 0)
    z = z - (weight * z).sum() / weight.sum()
    dlog = v.where(weight > 0, v.log1p(secant.dprice / frame.point.price), 0)
    return jnp.clip((weight * z * dlog).sum() / (weight * z * z).sum(), -3, 3)


def respond(problem: Problem, frame: Frame, m: Memory, down: Vec, up: Vec) -> Response:
    """The resizing formula of the diagonal alone."""
    point, linear = frame.point, problem.structure.linear
    gamma = v.sign(point.gain) / m.stiffness
    return Response(
        power=frame.regular & m.logarithmic & (abs(gamma) > 0),
        level=frame.level,
        stride=gamma * m.length,
        gamma=gamma,
        beta=None if linear else gamma * m.elasticity,
        gain=point.gain,
        f_curvature=m.curvature,
        g_curvature=None if linear else v.full_like(gamma, 0),
        down=down,
        up=up,
    )
