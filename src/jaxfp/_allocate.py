"""The resizing formula, and the one scalar equation that gives mu and the active set."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _vec as v
from ._control import select
from ._problem import Point, Precision, Problem
from ._root import find_root, limit_of
from ._vec import Vec

# Of the violation that a step could remove at most, the part that it leaves if it cannot
# remove all. Insisting on the most would take an infinite mu, and forget f altogether.
_SETTLE = 0.1


def nonzero(gamma: Vec) -> Vec:
    """gamma, or a stand-in for zero that may be divided by."""
    eps = Precision.of(gamma.dtype).eps
    return v.where(abs(gamma) < eps, eps, gamma)


def growth(gamma: Vec, d: Vec) -> Vec:
    """expm1(gamma d) / gamma, which is d at gamma = 0."""
    p = Precision.of(d.dtype)
    gamma = nonzero(gamma)
    return v.expm1(v.minimum(gamma * d, math.log(p.huge) / 2)) / gamma


def _inverse_growth(gamma: Vec, y: Vec) -> Vec:
    gamma = nonzero(gamma)
    return v.log1p(v.maximum(gamma * y, -1)) / gamma


class Response(NamedTuple):
    """How far each variable would move at a multiplier mu = reference * exp(lam).

    Where `power` holds, the move is stride * growth(gamma, level - lam), with
    level = log(r / reference). That needs r to have the sign of mu. Elsewhere the
    move is the member of the family that exists for all signs, gamma = -1:
    (gain - mu price) / (f_curvature + mu g_curvature).
    """

    power: Vec
    level: Vec
    stride: Vec  # the move per unit of log r, at the current point
    gamma: Vec
    beta: Vec | None  # the price grows as exp(beta (level - lam)); None if g is linear
    gain: Vec
    f_curvature: Vec
    g_curvature: Vec | None
    down: Vec  # the limits of the move: down <= 0 <= up
    up: Vec


class Allocation(NamedTuple):
    move: Vec
    mu: Array  # 0 if the resource is not scarce
    starved: Array  # no move within the limits does much for the violation


def allocate(problem: Problem, point: Point, response: Response, reference: Array) -> Allocation:
    """Find the mu at which the moves use up exactly the resource that is left.

    `reference` is a nonzero guess at mu. Its sign is kept, unless the constraint
    is an equality and proves slack on that side.
    """
    p = problem.precision
    limit = limit_of(p)
    respond = _responder(point.price, response)
    side = jnp.sign(reference)
    turn = jnp.ones_like(side)
    if problem.equality:
        idle = point.g + respond(jnp.full_like(side, -limit), jnp.zeros_like(side))[1].sum()
        turn = jnp.where(side * idle < 0, -turn, turn)

    def multiplier(lam: Array) -> Array:
        return jnp.where(lam <= -limit, 0, turn * reference * jnp.exp(lam))

    def at(lam: Array) -> tuple[Vec, Vec]:
        return respond(jnp.where(turn < 0, -limit, lam), multiplier(lam))

    def excess(lam: Array) -> Array:
        return turn * side * (point.g + at(lam)[1].sum())

    tolerance = 2 * p.eps * (abs(point.price * point.x).sum() + jnp.abs(point.g))
    owed, least = turn * side * point.g, excess(jnp.full_like(side, limit))
    settles = (least > tolerance) & (least < 0.999 * owed)
    # Where only the box is in the way, there is nothing to wait for.
    boxed = v.where(
        point.price * turn * side > 0,
        response.down <= problem.lower - point.x,
        response.up >= problem.upper - point.x,
    )
    settles &= ~((boxed | v.equal(point.price, 0)).all() & problem.structure.linear)
    target = jnp.where(settles, least + _SETTLE * (owed - least), 0)
    s = find_root(lambda lam: excess(lam) - target, tolerance)

    # A flat variable jumps at the root: it takes the part of its jump that fills the gap.
    bracketed = jnp.isfinite(s.below.lam) & jnp.isfinite(s.above.lam)
    jumps = bracketed & (jnp.abs(s.latest.excess) > tolerance)
    near, far = select(s.below.excess < -s.above.excess, (s.below, s.above), (s.above, s.below))
    near, far = select(jumps, (near, far), (s.latest, s.latest))
    part = jnp.where(jumps, near.excess / (near.excess - far.excess), 0)
    move = at(near.lam)[0]
    move = move + (at(far.lam)[0] - move) * jnp.where(jnp.isfinite(part), part, 0)
    return Allocation(move, multiplier(near.lam), near.lam >= limit)


def mean_return(point: Point, weight: Vec, fallback: Array) -> Array:
    """The size of the paper's multiplier: total gain over total price."""
    mu = abs(point.gain * weight).sum() / abs(point.price * weight).sum()
    return jnp.where(jnp.isfinite(mu) & (mu > 0), mu, jnp.abs(fallback))


def displace(problem: Problem, x: Vec, move: Vec) -> Vec:
    """x + move, exactly on a bound where rounding alone would miss it."""
    slack = 4 * problem.precision.eps * abs(move)
    x = x + move
    x = v.where(x <= problem.lower + slack, problem.lower, x)
    return v.where(x >= problem.upper - slack, problem.upper, x)


def _responder(price: Vec, r: Response) -> Callable[[Array, Array], tuple[Vec, Vec]]:
    """A function from (lam, mu) to each variable's move and the resource that it takes."""
    if r.beta is not None:
        ends = (
            _inverse_growth(r.gamma, r.down / r.stride),
            _inverse_growth(r.gamma, r.up / r.stride),
        )
        least, most = v.minimum(*ends), v.maximum(*ends)

    def limited(move: Vec) -> Vec:
        return v.clip(v.where(v.isnan(move), 0, move), r.down, r.up)

    def respond(lam: Array, mu: Array) -> tuple[Vec, Vec]:
        d = r.level - lam
        curvature = r.f_curvature
        if r.g_curvature is not None:
            bend = v.where(r.g_curvature * jnp.sign(mu) > 0, r.g_curvature, 0)
            curvature = curvature + bend * mu
        plain = (r.gain - price * mu) / curvature
        move = limited(v.where(r.power, r.stride * growth(r.gamma, d), plain))
        if r.beta is None or r.g_curvature is None:
            return move, price * move
        along_power = price * r.stride * growth(r.gamma + r.beta, v.clip(d, least, most))
        plain = limited(plain)
        return move, v.where(r.power, along_power, (price + bend * plain / 2) * plain)

    return respond
