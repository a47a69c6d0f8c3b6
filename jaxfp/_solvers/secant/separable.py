"""A power law for each variable's return r, fitted to that variable's own last three points:

    move = T (exp(gamma d) - 1) / gamma          d = log(r before / r after)

The last secant gives T, and the one before it gamma. That is exact for powers, shifted powers,
logarithms, exponentials and quadratics. Where r changed sign, the secant of the slope itself
gives a constant curvature. Where a secant shows no curvature, the next move is made longer.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.precision import Precision
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Problem
from .returns import Returns, Secant, either, power_law

# The first step takes every cost to be a / x, the paper's case: gamma = 1/2 and T = x/2.
_FIRST_GAMMA = 0.5
# Beyond this, three points say little about the shape, and extrapolation explodes.
_MAX_GAMMA = 3.0
# Steps before the fit is tested: it needs three points, and a fourth to check.
_TRIAL_STEPS = 4
# A step has far overshot if the Lagrangian's slope reversed, and grew by more than this factor.
_OVERSHOOT = 4.0


class Fit(NamedTuple):
    """For each variable, the last secant that showed something."""

    dx: Vec
    df: Vec  # the change in log r where `same_sign`, and otherwise in -grad
    dg: Vec | None  # the change in log |jac| where `same_sign`, and otherwise in jac
    same_sign: Vec
    measured: Vec  # a true secant, not a guess or a stand-in for a flat or concave one
    gamma: Vec  # NaN until the variable has three points


def first_secant(span: Vec, direction: Vec) -> tuple[Vec, Vec]:
    """The (dx, dlog) that the first step's model would show over a short move."""
    dlog = 1e-3
    return span * math.expm1(_FIRST_GAMMA * dlog), direction * -dlog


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
    return v.where(known, gamma, direction * jnp.where(count > 0, total / count, _FIRST_GAMMA))


def init(problem: Problem, returns: Returns, span: Vec) -> Fit:
    point, same_sign = returns.point, returns.regular
    size = v.where(abs(point.grad) > 0, abs(point.grad), abs(point.jac * returns.scale))
    dx, df = first_secant(span, v.where(same_sign, -v.sign(point.grad), size))
    dg = None if problem.structure.linear else v.full_like(span, 0)
    return Fit(
        dx,
        df,
        dg,
        same_sign,
        v.falses_like(span),
        v.full_like(span, jnp.nan),
    )


def concave(returns: Returns, s: Secant, mu: Array) -> Vec:
    """Where the return rose with the variable, which no convex separable problem allows."""
    rise = v.where(s.same_sign, -s.dlog * v.sign(returns.point.grad), -s.dgrad - s.djac * mu)
    return rise * v.sign(s.dx) > v.where(s.same_sign, Precision.of(mu.dtype).noise, 0)


def refit(
    problem: Problem,
    returns: Returns,
    s: Secant,
    fit: Fit,
    length: Vec,
    mu: Array,
    accepted: Array,
    steps: Array,
) -> tuple[Fit, Vec]:
    """The new fit, and which variables overshot their root by much."""
    point, p, noise = returns.point, problem.precision, problem.precision.noise
    short = p.eps**0.5 * v.maximum(length, abs(point.x))
    long = abs(s.dx) > short
    changed = v.where(s.same_sign, abs(s.dlog) > noise, (abs(s.dgrad) > 0) | (abs(s.djac) > 0))
    measured = changed & ~concave(returns, s, mu) & (abs(s.dx) > 0)
    fresh = measured | long

    slope = point.descent(mu)
    ratio = slope / (slope - s.dgrad - s.djac * mu)  # the slope here, over that at the other point

    def reversed_by(factor: float) -> Vec:
        return long & v.where(accepted, ratio < -factor, (ratio < 0) & (ratio > -1 / factor))

    overshot = reversed_by(0.5) & (
        (steps >= _TRIAL_STEPS) | (~s.same_sign & reversed_by(_OVERSHOOT))
    )
    # Without logarithms, a secant on a steep curve is far too stiff. It must not keep the
    # variable from leaving a point that was good, or from speeding up down a long slope.
    slow = long & accepted & fit.measured & (s.dx / fit.dx > 0.7) & (ratio > 0) & (ratio < 2 / 3)
    too_steep = ~accepted & reversed_by(_OVERSHOOT)
    factor = v.where(too_steep, -1 - _OVERSHOOT, v.full_like(ratio, 0.5))
    softening = v.where(slow | too_steep, ratio / (1 - ratio) * factor, 1)
    # A long move that found no curvature, or the wrong kind, asks for a longer one.
    falling = v.sign(s.dx) * v.sign(point.grad)
    dlog = v.where(measured, s.dlog, falling * v.maximum(abs(s.dlog) / 3, noise))
    df = v.where(s.same_sign, dlog, -s.dgrad * softening)

    # So does a move too short to show anything, unless a short secant confirms the fit.
    unopposed = v.where(slope > 0, point.x < problem.box.upper, point.x > problem.box.lower)
    stuck = ~fresh & unopposed & (abs(slope) > 4 * noise * abs(point.grad))
    stuck &= ~fit.measured | (abs(fit.dx) > short)
    restart = stuck & (abs(fit.dx) > short) & (abs(s.dx) < short / 16)

    # The two earlier points, seen from the current one.
    dx2, dl2 = fit.dx + v.where(accepted, s.dx, 0), fit.df + v.where(accepted, s.dlog, 0)
    gamma = shape(s.dx, s.dlog, dx2, dl2, noise)
    shaped = measured & s.same_sign & fit.measured & fit.same_sign & ~v.isnan(gamma)
    # A slope that passes through zero, or all but reaches it, is nearly linear there.
    vanishing = v.sign(point.grad) * (point.grad + s.dgrad) < 0
    vanishing |= (
        accepted & (steps >= _TRIAL_STEPS) & v.equal(point.jac * mu, 0) & (abs(ratio) < 0.01)
    )
    gamma = v.where(fresh & vanishing, -1, v.where(shaped, gamma, fit.gamma))

    dg = None
    if fit.dg is not None:
        dlog = v.where(v.equal(point.jac, 0) | ~measured, 0, v.log1p(s.djac / point.jac))
        dg = v.where(
            fresh, v.where(s.same_sign, dlog, s.djac * softening), v.where(restart, 0, fit.dg)
        )
    kept = v.where(stuck, v.clip(4 * fit.dx, -p.huge, p.huge), fit.dx)
    return Fit(
        dx=v.where(fresh, s.dx, v.where(restart, short / 4, kept)),
        df=v.where(fresh, df, v.where(restart, -abs(slope), fit.df)),
        dg=dg,
        same_sign=v.where(fresh, s.same_sign, fit.same_sign & ~restart),
        measured=v.where(fresh, measured, fit.measured & ~stuck),
        gamma=gamma,
    ), overshot


def curvature(problem: Problem, returns: Returns, fit: Fit) -> Curvature:
    point = returns.point
    direction = -v.sign(point.grad)
    gamma = pooled(fit.gamma, direction)
    df, beta, of_g = fit.df, None, None
    if fit.dg is not None:
        beta = v.clip(v.where(fit.same_sign, -fit.dg / fit.df, 0), -_MAX_GAMMA, _MAX_GAMMA)
        of_g = v.where(fit.same_sign, point.jac * fit.dg, fit.dg) / fit.dx
        df = v.where(fit.same_sign, fit.df + fit.dg, fit.df)
    of_f = v.where(fit.same_sign, point.grad * df, -df) / fit.dx
    stride = fit.dx / v.box_cox(gamma, -fit.df)
    shaped = fit.same_sign & returns.regular & (stride * direction > 0)
    return either(shaped, power_law(point, stride, gamma, beta), v.where(of_f > 0, of_f, 0), of_g)


def shows_coupling(
    problem: Problem, returns: Returns, s: Secant, mu: Array, accepted: Array, steps: Array
) -> Array:
    """Whether the last step showed that the variables are coupled."""
    point, noise = returns.point, problem.precision.noise
    changed = (abs(s.dgrad) > noise * abs(point.grad)) | (abs(s.djac) > noise * abs(point.jac))
    impossible = v.where(v.equal(s.dx, 0), changed, concave(returns, s, mu)).any()
    slope = point.descent(mu)
    weight = v.where(problem.box.free(point.x), abs(s.dx), 0)
    missed = (weight * abs(slope)).sum() > 0.3 * (weight * abs(slope - s.dgrad - s.djac * mu)).sum()
    return (
        impossible
        | ((steps >= _TRIAL_STEPS - 1) & (missed | ~accepted))
        | (steps >= 2 * _TRIAL_STEPS)
    )
