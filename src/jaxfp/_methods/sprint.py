"""A short cut where f is proven separable and g linear: T and gamma come from autodiff.

T = -r / r' is the move per unit of log r, and gamma is its derivative. With these the
resizing formula is exact at once for powers, logarithms, exponentials and quadratics, and
needs no memory. It has no safeguards either: unless every return has the sign of mu and
falls as its variable grows, the sprint gives up, and the guarded loop starts afresh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _vec as v
from .._allocate import displace, growth, mean_return
from .._control import largest_lane, loop
from .._problem import Point, Problem
from .._root import find_root, limit_of
from .._vec import Vec

# The residual must fall at every step after the first few, and pass within this many.
_GRACE, MOST_STEPS = 3, 12


class Sprint(NamedTuple):
    x: Vec
    f: Array
    g: Array
    mu: Array
    residual: Array  # as in the KKT test, but never smaller; NaN after a surprise
    steps: Array
    notes: Any


def run(
    problem: Problem,
    evaluate: Callable[[Vec], Point],
    start: Point,
    tol: Array,
    allowed: Array,
    note: Callable[[Sprint], Any],
    notes: Any,
) -> Sprint:
    """Iterate until the residual is within `tol` or NaN. `note` updates `notes` at each point."""
    p, price = problem.precision, start.price

    def step(s: Sprint) -> Sprint:
        x, mu, sound = _resize(problem, _Formula.at(problem, evaluate, s.x, price * s.mu), s, price)
        point = evaluate(x)
        residual, steps = _residual(problem, point, mu), s.steps + sound
        hopeful = ((steps <= _GRACE) | (residual < s.residual)) & (steps < MOST_STEPS)
        residual = jnp.where(sound & (hopeful | (residual <= tol)), residual, jnp.nan)
        s = Sprint(point.x, point.f, point.g, mu, residual, steps, s.notes)
        return s._replace(notes=note(s))

    weight = v.where(problem.inside(start.x), abs(start.x), p.eps / abs(price))
    mu = mean_return(start, v.where(v.isfinite(weight), weight, 0), jnp.ones_like(start.f))
    if problem.equality:
        mu *= jnp.sign((start.gain * v.sign(price)).sum())
    residual = jnp.where(allowed, _residual(problem, start, mu), jnp.nan)
    s = Sprint(start.x, start.f, start.g, mu, residual, jnp.int32(0), notes)
    return loop(lambda s: s.residual > tol, step, s._replace(notes=note(s)), residual > tol)


class _Formula(NamedTuple):
    """move = stride * growth(gamma, level - lam), with `ahead` the growth at lam = 0."""

    stride: Vec
    gamma: Vec
    ahead: Vec

    @classmethod
    def at(
        cls, problem: Problem, evaluate: Callable[[Vec], Point], x: Vec, cost: Vec
    ) -> "_Formula":
        """`cost` is mu times the price. Wrong signs give NaN."""
        one, frozen = v.full_like(x, 1), problem.lower >= problem.upper

        def with_slope(x: Vec) -> tuple[Vec, Vec]:
            return jax.jvp(lambda x: evaluate(x).gain, (x,), (one,))

        (gain, slope), (_, bend) = jax.jvp(with_slope, (x,), (one,))
        # Each vector ends in its one division, so XLA stores nothing on the way to it.
        slope = v.where(frozen, -1, v.where(slope < 0, slope, jnp.nan))
        stride = -gain / slope
        gamma = -(stride * bend + slope) / slope
        return cls(stride, gamma, growth(gamma, v.log(v.where(frozen, 1, gain / cost))))

    def move(self, problem: Problem, x: Vec, lam: Array) -> Vec:
        # Split so that, given one gamma for all, no exp is taken per variable.
        factor, offset = v.exp(self.gamma * -lam), growth(self.gamma, v.full_like(self.gamma, -lam))
        move = self.stride * (self.ahead * factor + offset)
        return v.clip(move, problem.lower - x, problem.upper - x)


def _resize(problem: Problem, formula: _Formula, s: Sprint, price: Vec) -> tuple[Vec, Array, Array]:
    """The next x and mu, and whether they use up exactly the resource that is left."""
    p, frozen = problem.precision, problem.lower >= problem.upper
    highest = v.where(frozen, -jnp.inf, formula.gamma).max()
    lowest = v.where(frozen, jnp.inf, formula.gamma).min()
    mixed = largest_lane(highest - lowest > p.noise * (1 + jnp.abs(highest)))
    shared = formula._replace(gamma=Vec((highest,) * len(s.x.blocks)))

    def excess(formula: _Formula, lam: Array) -> Array:
        return jnp.sign(s.mu) * (s.g + (price * formula.move(problem, s.x, lam)).sum())

    tolerance = 2 * p.eps * (abs(price * s.x).sum() + jnp.abs(s.g))
    lam, left = find_root(
        lambda lam: lax.cond(mixed, lambda: excess(formula, lam), lambda: excess(shared, lam)),
        tolerance,
    ).latest
    sound = (jnp.abs(lam) < limit_of(p)) & (jnp.abs(left) <= tolerance / p.eps**0.5)
    x = displace(problem, s.x, formula.move(problem, s.x, lam))
    return v.where(sound, x, s.x), s.mu * jnp.exp(lam), sound


def _residual(problem: Problem, point: Point, mu: Array) -> Array:
    """The KKT residual at a given mu, in two passes where the full test takes six."""
    x, gain, cost = point.x, point.gain, point.price * mu
    falls, rises = problem.can_fall(x), problem.can_rise(x)
    push = v.where(v.where(gain > cost, rises, falls), abs(gain - cost), 0)
    regular = (gain * v.sign(cost) > 0) & v.isfinite(gain + cost)
    push = v.where(regular | ~(falls | rises), push, jnp.inf)
    error = (push / v.where(regular, abs(gain + cost), 1)).max()
    held = v.where(falls & rises, abs(point.price) * v.minimum(abs(x), x - problem.lower), 0).sum()
    # With no free variable mu is not unique; the full test knows which to report.
    imbalance = jnp.where(held > 0, jnp.minimum(jnp.abs(point.g) / held, 1), 1)
    finite = jnp.isfinite(error + point.f + point.g)
    return jnp.where(finite, jnp.maximum(error, imbalance), jnp.nan)
