"""The model for coupled variables, whose own secants mislead.

A diagonal curvature gives a resizing step, which picks the active set. L-BFGS then
corrects the free variables along the constraint. Variables whose return keeps the
sign of mu are modelled in log(x + shift) and log r; the others as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._allocate import Allocation, Response, allocate
from .._control import select, when
from .._problem import Problem
from .._vec import Vec
from .lbfgs import Pairs, Tangent
from .secant import Frame, Secant

# The figures below were chosen on the benchmark families and the stress run.
# The most that one step may change the curvature of all variables, and of a single one.
_SHARED_CHANGE, _SOFTEN, _STIFFEN = 4.0, 2.0, 5.0
# L-BFGS's usual scaling errs on the stiff side.
_BOLDNESS = 0.8
# How far a variable's curvature may be out before that counts as evidence. In logarithms
# smooth functions are much alike, so there it takes more, and differences also fade.
_DOUBT_LOG, _DOUBT_PLAIN, _FADE = (2.0, 4.0), (0.8, 1.4), 0.08
# The part of a typical move that coupling alone is expected to make a variable feel.
_CROSSTALK = 0.7
# A step that meets this many times the expected curvature has hit a wall.
_WALL = 30.0
# A curvature this far from what the slopes suggest was learned somewhere else.
_ABSURD = 100.0
# The most that a corrected step may outgrow the last.
_GROWTH = 4.0


class Memory(NamedTuple):
    pairs: Pairs
    curvature: Vec  # the diagonal that L-BFGS starts from
    irregular: Vec  # log r has failed to exist for this variable
    length: Vec  # the units of x and of the gradient that the above are held in
    slope: Vec
    elasticity: Array  # of the price with respect to its own variable


def init(frame: Frame, span: Vec, length: Vec) -> Memory:
    slope = abs(frame.point.price * frame.reference)
    steepness = v.where(frame.regular & (slope > 0), slope, v.maximum(slope, abs(frame.point.gain)))
    no = v.falses_like(length)
    return Memory(
        Pairs.empty(length), 2 * steepness / span, no, length, slope, jnp.zeros_like(frame.point.f)
    )


def remember(
    problem: Problem, frame: Frame, length: Vec, secant: Secant, memory: Memory, mu: Array
) -> Memory:
    """Take in the last step, whether it was accepted or not."""
    point, p = frame.point, problem.precision
    # Too large a mu would inflate the curvature, and so the next mu; too small a one would
    # hide the curvature of a g that is still violated.
    mu = frame.reference * jnp.clip(mu / frame.reference, 0.5 * (point.g > 0), 3)
    gain, price = v.sign(point.gain), v.sign(point.price)
    flipped = (gain * (point.gain + secant.dgain) < 0) | (price * (point.price + secant.dprice) < 0)
    irregular = memory.irregular | flipped | (gain * price * frame.reference < 0)
    slope = abs(point.price * frame.reference)
    logarithmic = ~irregular & (slope > 0) & (memory.slope > 0)

    # What is constant in logarithms changes its units as the point moves.
    stretch = v.where(logarithmic, length / memory.length, 1)
    steepen = v.where(logarithmic, slope / memory.slope, 1)
    pairs, curvature = memory.pairs.rescaled(stretch, steepen), memory.curvature * steepen / stretch

    s = v.where(logarithmic, length * v.log1p(v.maximum(secant.dx / length, -0.999)), secant.dx)
    y = v.where(
        logarithmic & secant.steady,
        -slope * gain * secant.dlevel,
        secant.dprice * mu - secant.dgain,
    )
    free = ((point.x > problem.lower) & (point.x < problem.upper)) | (abs(s) > 0)
    tangent = Tangent.of(free, point.price * mu, curvature)

    # One factor for all, as in L-BFGS, if the step had a part along the constraint.
    along, felt = tangent.step(s), tangent.slope(y)
    sy = (along * felt).sum()
    sideways = tangent.energy(along) > 1e-4 * tangent.energy(s)
    useful = sideways & (sy > 0)
    stiffer = (felt * (tangent.inverse * felt)).sum() / sy
    shared = jnp.clip(_BOLDNESS * stiffer, 1 / _SHARED_CHANGE, _SHARED_CHANGE)
    curvature = curvature * jnp.where(useful, shared, jnp.where(sideways, 0.5, 1))

    push = v.where(logarithmic & secant.steady, slope * frame.level, point.gain - point.price * mu)
    scale = v.where(logarithmic, slope, abs(point.gain) + abs(point.price * mu))
    own = _own_curvature(
        tangent,
        [(s, y), pairs.newest],
        curvature * length,
        length,
        logarithmic,
        slope,
        abs(push),
        scale,
    )
    curvature = curvature * own
    # A stiffness that has just been thrown out must not live on in the pairs.
    stale = v.where(own < 1 / _ABSURD, own, 1)
    pairs, y = pairs.rescaled(1.0, stale), y * stale
    curvature = v.where(curvature > p.tiny, v.minimum(curvature, p.huge**2), p.tiny)

    elasticity = memory.elasticity
    if not problem.structure.linear:
        regular = free & logarithmic & secant.steady
        weight, z = v.where(regular, slope * length, 0), v.where(regular, s / length, 0)
        z = z - (weight * z).sum() / weight.sum()
        dlog = v.where(regular, v.log1p(secant.dprice / point.price), 0)
        fitted = (weight * z * dlog).sum() / (weight * z * z).sum()
        elasticity = jnp.where(useful & jnp.isfinite(fitted), jnp.clip(fitted, -3, 3), elasticity)

    # A step into a wall says little about the curvature here.
    y = y * jnp.where(useful, jnp.minimum(1, _WALL / stiffer), 1)
    return Memory(pairs.pushed(s, y), curvature, irregular, length, slope, elasticity)


def _own_curvature(
    tangent: Tangent,
    pairs: list[tuple[Vec, Vec]],
    stiffness: Vec,
    length: Vec,
    logarithmic: Vec,
    slope: Vec,
    push: Vec,
    scale: Vec,
) -> Vec:
    """The factor by which each variable's curvature departs from the shared one.

    `moved` is a variable's relative move, and `felt` the move that would explain the
    change in its slope, both in units of a typical move. Coupling can make `felt` as
    large as a typical move, so only what lies outside that range is evidence.
    """
    free, dtype = tangent.free, length.dtype

    def measure(s: Vec, y: Vec) -> tuple[Vec, Vec]:
        relative = v.where(free, abs(s) / length, 0)
        typical = jnp.sqrt((relative * relative).sum() / v.count(free, dtype))
        typical = jnp.where(typical > 0, typical, jnp.inf)
        return relative / typical, abs(tangent.slope(y)) / stiffness / typical

    (moved_now, felt_now), (moved_before, felt_before) = (measure(*pair) for pair in pairs)
    moved, felt = v.maximum(moved_now, moved_before), v.maximum(felt_now, felt_before)
    least = felt / v.maximum(moved, _CROSSTALK)
    least = v.where(logarithmic, least / _DOUBT_LOG[0], least / _DOUBT_PLAIN[0])
    most = felt / moved
    most = v.where(logarithmic, most * _DOUBT_LOG[1], most * _DOUBT_PLAIN[1])
    own = v.clip(v.clip(1, least, most), 1 / _SOFTEN, _STIFFEN)
    own = v.where(free & (moved > 0) & v.isfinite(own), own, 1)

    exponent = v.log(stiffness / slope)
    alike = logarithmic & free & v.isfinite(exponent)
    deviation = exponent - v.where(alike, exponent, 0).sum() / v.count(alike, dtype)
    own = own * v.where(logarithmic & v.isfinite(deviation), v.exp(-_FADE * deviation), 1)

    # What was learned far away can be out by any amount, and goes at once.
    floor = v.maximum(push / stiffness, felt_now / v.maximum(moved_now, 1)) / _ABSURD
    bounded = v.clip(own, floor, _ABSURD * v.maximum(scale / stiffness, 3 * felt))
    return v.where((bounded > 0) & v.isfinite(bounded), bounded, own)


def respond(problem: Problem, frame: Frame, memory: Memory, down: Vec, up: Vec) -> Response:
    point, linear = frame.point, problem.structure.linear
    stride = v.sign(point.gain) * memory.slope / memory.curvature
    gamma = stride / memory.length
    return Response(
        power=frame.regular & ~memory.irregular & v.isfinite(gamma) & (abs(stride) > 0),
        level=frame.level,
        stride=stride,
        gamma=gamma,
        beta=None if linear else gamma * memory.elasticity,
        gain=point.gain,
        f_curvature=memory.curvature,
        g_curvature=None if linear else v.full_like(stride, 0),
        down=down,
        up=up,
    )


def correct(
    problem: Problem,
    frame: Frame,
    memory: Memory,
    response: Response,
    first: Allocation,
    radius: Array,
) -> Vec:
    """The move, with the diagonal's step for the free variables replaced by that of L-BFGS."""
    point, mu = frame.point, first.mu
    power = response.power & (mu / frame.reference > 0)
    free = (first.move > problem.lower - point.x) & (first.move < problem.upper - point.x)
    free = free & (power | ~response.power)
    tangent = Tangent.of(free, point.price * mu, memory.curvature)
    d = frame.level - jnp.log(jnp.abs(mu / frame.reference))
    gap = v.where(power, v.sign(point.gain) * memory.slope * d, point.gain - point.price * mu)
    push = tangent.slope(gap)

    def across(_: Vec) -> Vec:
        """As in SQP: let the pairs also shape the move towards the constraint."""
        whole = tangent._replace(normal=v.full_like(gap, 0))
        step, normal = (memory.pairs.solve(whole, whole.slope(a)) for a in (gap, tangent.normal))
        step = step - tangent.inverse * whole.slope(gap)
        step = step - normal * ((tangent.normal * step).sum() / (tangent.normal * normal).sum())
        return step + tangent.inverse * push

    newton = memory.pairs.solve(tangent, push)
    if not problem.structure.linear:
        # Changes in log r share a part that belongs to mu, and only hold along the constraint.
        newton = when((free & ~power).any() & (mu != 0), across, newton)
    last = (abs(memory.pairs.newest[0]) / memory.length).max()
    radius = jnp.minimum(
        radius, jnp.maximum(_GROWTH * last, (abs(first.move) / memory.length).max())
    )
    newton = newton * jnp.minimum(1, radius / (abs(newton) / memory.length).max())
    change = newton - tangent.inverse * push
    corrected = response._replace(
        level=response.level + change / response.stride,
        gain=response.gain + change * memory.curvature,
        down=v.where(free, response.down, first.move),
        up=v.where(free, response.up, first.move),
    )
    second = allocate(problem, point, corrected, frame.reference)  # restores the constraint
    s = v.where(power, memory.length * v.log1p(second.move / memory.length), second.move)
    return select(((push * s).sum() > 0) & ~second.starved, second.move, first.move)
