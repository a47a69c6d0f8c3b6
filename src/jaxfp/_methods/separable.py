"""A model of each variable's return, fitted to that variable's own last three points.

The resizing formula is then exact for powers, shifted powers, logarithms,
exponentials and quadratics.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._allocate import Response, growth
from .._problem import Precision, Problem
from .._vec import Vec
from .secant import Frame, Secant

# The first step takes every cost to be a / x, the paper's case: gamma = 1/2 and T = x/2.
FIRST_GAMMA = 0.5
# Beyond this, three points say little about the shape, and extrapolation explodes.
_MAX_GAMMA = 3.0
# Steps granted before the model is doubted: it needs three points, and a fourth to check.
GRACE = 4
# A step that leaves more than this many times the imbalance that it set out to remove hit a wall.
_WALL = 4.0


class Fit(NamedTuple):
    """For each variable, the last secant that showed something."""

    dx: Vec
    df: Vec  # the change in log r where `steady`, and otherwise in the gain
    dg: Vec | None  # the change in log price where `steady`, and otherwise in the price
    steady: Vec
    measured: Vec  # a true secant, not a guess or a stand-in for a flat or concave one
    gamma: Vec  # NaN until the variable has three points


def first_secant(span: Vec, direction: Vec) -> tuple[Vec, Vec]:
    """The (dx, dlevel) that the first step's model would show over a short move."""
    dlevel = 1e-3
    return span * math.expm1(FIRST_GAMMA * dlevel), direction * -dlevel


def shape(dx1: Vec, dl1: Vec, dx2: Vec, dl2: Vec, noise: float) -> Vec:
    """gamma from the secants to two earlier points; NaN where they cannot tell."""
    gamma = 2 * v.log((dx2 / dx1) * (dl1 / dl2)) / (dl1 - dl2)
    spread = v.minimum(abs(dl2 - dl1), 1) * v.minimum(abs(dl2), abs(dl1))
    clear = (spread > 10 * noise) & v.isfinite(gamma)
    return v.where(clear, v.clip(gamma, -_MAX_GAMMA, _MAX_GAMMA), jnp.nan)


def pooled(gamma: Vec, direction: Vec) -> Vec:
    """Variables without a gamma of their own borrow the average one."""
    known = ~v.isnan(gamma)
    total, count = v.where(known, gamma * direction, 0).sum(), v.count(known, gamma.dtype)
    return v.where(known, gamma, direction * jnp.where(count > 0, total / count, FIRST_GAMMA))


def init(problem: Problem, frame: Frame, span: Vec) -> Fit:
    point, steady = frame.point, frame.regular
    slope = v.where(abs(point.gain) > 0, abs(point.gain), abs(point.price * frame.reference))
    dx, df = first_secant(span, v.where(steady, v.sign(point.gain), slope))
    dg = None if problem.structure.linear else v.full_like(span, 0)
    return Fit(
        dx,
        df,
        dg,
        steady,
        v.falses_like(span),
        v.full_like(span, jnp.nan),
    )


def concave(frame: Frame, s: Secant, mu: Array) -> Vec:
    """Where the return rose with the variable, which no convex separable problem allows."""
    rise = v.where(s.steady, s.dlevel * v.sign(frame.point.gain), s.dgain - s.dprice * mu)
    return rise * v.sign(s.dx) > v.where(s.steady, Precision.of(mu.dtype).noise, 0)


def refit(
    problem: Problem,
    frame: Frame,
    s: Secant,
    fit: Fit,
    length: Vec,
    mu: Array,
    accepted: Array,
    steps: Array,
) -> tuple[Fit, Vec]:
    """The new fit, and which variables overshot their root by much."""
    point, p = frame.point, problem.precision
    short = p.eps**0.5 * v.maximum(length, abs(point.x))
    long = abs(s.dx) > short
    changed = v.where(s.steady, abs(s.dlevel) > p.noise, (abs(s.dgain) > 0) | (abs(s.dprice) > 0))
    measured = changed & ~concave(frame, s, mu) & (abs(s.dx) > 0)
    fresh = measured | long

    push = point.gain - point.price * mu
    left = push / (push + s.dgain - s.dprice * mu)  # the imbalance here, over that there

    def reversed_by(factor: float) -> Vec:
        return long & v.where(accepted, left < -factor, (left < 0) & (left > -1 / factor))

    overshot = reversed_by(0.5) & ((steps >= GRACE) | (~s.steady & reversed_by(_WALL)))
    # Without logarithms, a secant on a steep curve is far too stiff. It must not keep the
    # variable from leaving a point that was good, or from speeding up down a long slope.
    creeping = long & accepted & fit.measured & (s.dx / fit.dx > 0.7) & (left > 0) & (left < 2 / 3)
    walled = ~accepted & reversed_by(_WALL)
    ease = v.where(
        creeping | walled,
        left / (1 - left) * v.where(walled, -1 - _WALL, v.full_like(left, 0.5)),
        1,
    )

    # A long move that found no curvature, or the wrong kind, asks for a longer one.
    falling = -v.sign(s.dx) * v.sign(point.gain)
    dlevel = v.where(measured, s.dlevel, falling * v.maximum(abs(s.dlevel) / 3, p.noise))
    df = v.where(s.steady, dlevel, s.dgain * ease)

    # So does a move too short to show anything, unless a short secant vouches for it.
    unopposed = v.where(push > 0, point.x < problem.upper, point.x > problem.lower)
    stuck = ~fresh & unopposed & (abs(push) > 4 * p.noise * abs(point.gain))
    stuck &= ~fit.measured | (abs(fit.dx) > short)
    restart = stuck & (abs(fit.dx) > short) & (abs(s.dx) < short / 16)

    # The two earlier points, seen from the current one.
    dx2, dl2 = fit.dx + v.where(accepted, s.dx, 0), fit.df + v.where(accepted, s.dlevel, 0)
    gamma = shape(s.dx, s.dlevel, dx2, dl2, p.noise)
    shaped = measured & s.steady & fit.measured & fit.steady & ~v.isnan(gamma)
    # A slope that passes through zero, or all but reaches it, is nearly linear there.
    vanishing = v.sign(point.gain) * (point.gain + s.dgain) < 0
    vanishing |= accepted & (steps >= GRACE) & v.equal(point.price * mu, 0) & (abs(left) < 0.01)
    gamma = v.where(fresh & vanishing, -1, v.where(shaped, gamma, fit.gamma))

    dg = None
    if fit.dg is not None:
        dlog = v.where(v.equal(point.price, 0) | ~measured, 0, v.log1p(s.dprice / point.price))
        dg = v.where(fresh, v.where(s.steady, dlog, s.dprice * ease), v.where(restart, 0, fit.dg))
    kept = v.where(stuck, v.clip(4 * fit.dx, -p.huge, p.huge), fit.dx)
    return Fit(
        dx=v.where(fresh, s.dx, v.where(restart, short / 4, kept)),
        df=v.where(fresh, df, v.where(restart, -abs(push), fit.df)),
        dg=dg,
        steady=v.where(fresh, s.steady, fit.steady & ~restart),
        measured=v.where(fresh, measured, fit.measured & ~stuck),
        gamma=gamma,
    ), overshot


def respond(problem: Problem, frame: Frame, fit: Fit, down: Vec, up: Vec) -> Response:
    point, p = frame.point, problem.precision
    direction = v.sign(point.gain)
    gamma = pooled(fit.gamma, direction)
    dgain, beta, g_curvature = fit.df, None, None
    if fit.dg is not None:
        beta = v.clip(v.where(fit.steady, -fit.dg / fit.df, 0), -_MAX_GAMMA, _MAX_GAMMA)
        g_curvature = v.where(fit.steady, point.price * fit.dg, fit.dg) / fit.dx
        dgain = v.where(fit.steady, fit.df + fit.dg, fit.df)
    f_curvature = -v.where(fit.steady, point.gain * dgain, dgain) / fit.dx
    stride = fit.dx / growth(gamma, -fit.df)
    # Straight lines in a tie lean towards less, so that a purchase and a sale that cancel
    # do not stay so large that their rounding hides a violation.
    level = frame.level - v.where(fit.measured, 0, direction * (3 * p.noise))
    return Response(
        power=fit.steady & frame.regular & (stride * direction > 0),
        level=v.where(v.equal(point.price, 0), 1 / p.eps, level),
        stride=stride,
        gamma=gamma,
        beta=beta,
        gain=point.gain,
        f_curvature=v.where(f_curvature > p.tiny, f_curvature, p.tiny),
        g_curvature=g_curvature,
        down=down,
        up=up,
    )


def misled(
    problem: Problem, frame: Frame, s: Secant, mu: Array, accepted: Array, steps: Array
) -> Array:
    """Whether the last step showed that the variables are coupled."""
    point, noise = frame.point, problem.precision.noise
    dragged = (abs(s.dgain) > noise * abs(point.gain)) | (abs(s.dprice) > noise * abs(point.price))
    impossible = v.where(v.equal(s.dx, 0), dragged, concave(frame, s, mu)).any()
    push = point.gain - point.price * mu
    weight = v.where(problem.inside(point.x), abs(s.dx), 0)
    missed = (weight * abs(push)).sum() > 0.3 * (weight * abs(push + s.dgain - s.dprice * mu)).sum()
    return impossible | ((steps >= GRACE - 1) & (missed | ~accepted)) | (steps >= 2 * GRACE)
