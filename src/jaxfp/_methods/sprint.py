"""The adaptive method without its safeguards, for the problems that need none.

Where f is proven separable and g linear, and while every return has the sign of mu
and falls as its variable grows, the step is the resizing formula and its fit alone.
That takes about half the time. At the first surprise the sprint gives up,
and the guarded loop starts afresh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._allocate import displace, mean_return, nonzero
from .._control import loop
from .._problem import Point, Problem
from .._root import find_root, limit_of
from .._vec import Vec
from . import separable


class Sprint(NamedTuple):
    x: Vec
    f: Array
    g: Array
    mu: Array
    residual: Array  # as in the KKT test, but never smaller; NaN after a surprise
    level: Vec  # log(r / mu)
    dx: Vec  # the latest secant of each variable that showed something
    dlevel: Vec
    measured: Vec
    gamma: Vec  # NaN where the last three points do not give it
    steps: Array
    notes: Any


def run(
    problem: Problem,
    evaluate: Callable[[Vec], Point],
    start: Point,
    tol: Array,
    max_steps: Array,
    note: Callable[[Sprint], Any],
    notes: Any,
) -> Sprint:
    """Iterate until the residual is within `tol` or NaN. `note` updates `notes` at each point."""
    p, price = problem.precision, start.price
    lower, upper = problem.lower, problem.upper
    frozen = lower >= upper

    def level_of(point: Point, mu: Array) -> Vec:
        return v.where(frozen, 0, v.quick_log(point.gain / (price * mu)))

    def residual_of(point: Point, level: Vec, surprises: Vec) -> Array:
        falls, rises = problem.can_fall(point.x), problem.can_rise(point.x)
        unopposed = v.where(level * direction > 0, rises, falls)
        error = v.where(
            surprises | ~v.isfinite(level), jnp.inf, v.where(unopposed, abs(level), 0)
        ).max()
        held = v.where(
            falls & rises, abs(price) * v.minimum(abs(point.x), point.x - lower), 0
        ).sum()
        residual = jnp.maximum(jnp.tanh(error / 2), jnp.minimum(jnp.abs(point.g) / held, 1))
        # With no free variable mu is not unique; the KKT test knows which to report.
        return jnp.where(
            jnp.isfinite(error + point.f + point.g), jnp.where(held > 0, residual, 1), jnp.nan
        )

    def step(s: Sprint) -> Sprint:
        gamma = nonzero(separable.pooled(s.gamma, direction))
        scale = s.dx / v.expm1(-gamma * s.dlevel)  # T / gamma
        scale = v.where(frozen, 0, scale)

        def move(lam: Array) -> Vec:
            return v.clip(scale * v.expm1(gamma * (s.level - lam)), lower - s.x, upper - s.x)

        tolerance = 2 * p.eps * (abs(price * s.x).sum() + jnp.abs(s.g))
        root = find_root(
            lambda lam: jnp.sign(s.mu) * (s.g + (price * move(lam)).sum()), tolerance
        ).latest
        x, mu = displace(problem, s.x, move(root.lam)), s.mu * jnp.exp(root.lam)
        point = evaluate(v.where(v.isfinite(x), x, s.x))

        level = level_of(point, mu)
        dx, dlevel = s.x - point.x, s.level - root.lam - level
        noise = p.noise + 4 * p.eps * abs(level)
        measured = (dlevel * v.sign(dx) * direction < -noise) & (abs(dx) > 0)
        flat_or_concave = ~measured & (abs(dx) > p.eps**0.25 * v.maximum(abs(point.x), span))
        residual = residual_of(point, level, flat_or_concave)
        slow = (s.steps >= separable.GRACE) & ~(residual < s.residual) & (residual > tol)
        slow |= (s.steps >= 4 * separable.GRACE) | (jnp.abs(root.lam) >= limit_of(p))
        gamma = separable.shape(dx, dlevel, s.dx + dx, s.dlevel + dlevel, noise)
        s = Sprint(
            *(point.x, point.f, point.g, mu, jnp.where(slow, jnp.nan, residual), level),
            dx=v.where(measured, dx, s.dx),
            dlevel=v.where(measured, dlevel, s.dlevel),
            measured=measured | s.measured,
            gamma=v.where(measured & s.measured, gamma, jnp.nan),
            steps=s.steps + 1,
            notes=s.notes,
        )
        return s._replace(notes=note(s))

    span = problem.span(start)
    inside = (start.x > lower) & (start.x < upper)
    mu = mean_return(start, v.where(inside, span, p.eps * span), jnp.ones_like(start.f))
    if problem.equality:
        mu *= jnp.sign((start.gain * v.sign(price)).sum())
    direction = v.sign(price) * jnp.sign(mu)
    level, no = level_of(start, mu), v.falses_like(span)
    dx, dlevel = separable.first_secant(span, direction + v.full_like(span, 0))
    residual = jnp.where(problem.valid, residual_of(start, level, no), jnp.nan)
    gamma = v.full_like(span, jnp.nan)
    s = Sprint(
        start.x, start.f, start.g, mu, residual, level, dx, dlevel, no, gamma, jnp.int32(0), notes
    )
    # A start at a vertex may be the answer, which only the guarded loop can tell at once.
    s = s._replace(
        residual=jnp.where(
            ~inside.any() & (jnp.abs(start.g) <= p.tol * abs(price * start.x).sum()),
            jnp.nan,
            residual,
        )
    )
    s = s._replace(notes=note(s))
    return loop(lambda s: (s.residual > tol) & (s.steps < max_steps), step, s, residual > tol)
