"""A short cut where f is proven separable and g linear: T and gamma come from autodiff.

T = -r / r' is the move per unit of log r, and gamma is its derivative. With these the
resizing formula is exact at once for powers, logarithms, exponentials and quadratics, and
needs no memory. It has no safeguards either: unless every return has the sign of mu and
falls as its variable grows, the sprint gives up, and the guarded loop starts afresh.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _vec as v
from ._allocate import displace, growth, mean_return
from ._control import largest_lane, loop, select
from ._monitor import Record, undoes
from ._problem import Point, Problem
from ._root import find_root, limit_of
from ._run import Outcome, Run
from ._solution import History, Status
from ._vec import Vec

# The residual must fall at every step after the first few, and pass within this many.
_GRACE, _MOST_STEPS = 3, 12


class _State(NamedTuple):
    x: Vec
    f: Array
    g: Array
    mu: Array
    residual: Array  # as in the KKT test, but never smaller; NaN after a surprise
    steps: Array
    history: History | None


def solve(run: Run, o: Outcome) -> Outcome:
    """Unless the sprint passes the KKT test, its status stays RUNNING and its x is the start."""
    problem, tol, start = run.problem, run.tol, run.evaluate(run.problem.start)
    p, price = problem.precision, start.price

    def noted(s: _State) -> _State:
        return s._replace(history=run.note(s.history, s.steps, History(s.f, s.g, s.mu, s.residual)))

    def step(s: _State) -> _State:
        formula = _Formula.at(problem, run.evaluate, s.x, price * s.mu)
        x, mu, sound = _resize(problem, formula, s, price)
        point, steps = run.evaluate(x), s.steps + sound
        residual = _residual(problem, point, mu)
        hopeful = ((steps <= _GRACE) | (residual < s.residual)) & (steps < _MOST_STEPS)
        residual = jnp.where(sound & (hopeful | (residual <= tol)), residual, jnp.nan)
        return noted(_State(x, point.f, point.g, mu, residual, steps, s.history))

    weight = v.where(problem.inside(start.x), abs(start.x), p.eps / abs(price))
    mu = mean_return(start, v.where(v.isfinite(weight), weight, 0), jnp.ones_like(start.f))
    if problem.equality:
        mu *= jnp.sign((start.gain * v.sign(price)).sum())
    # A sprint keeps no best point, so it must not be what `max_steps` cuts short.
    allowed = problem.valid & (run.max_steps > _MOST_STEPS)
    residual = jnp.where(allowed, _residual(problem, start, mu), jnp.nan)
    s = noted(_State(start.x, start.f, start.g, mu, residual, o.nit, o.history))
    s = loop(lambda s: s.residual > tol, step, s, residual > tol)

    passed = (s.residual <= tol) & ~undoes(problem, start, s.f, 2 * jnp.abs(s.mu * s.g))
    best = Record(select(passed, s.x, start.x), s.f, s.g, s.mu, s.residual, jnp.zeros_like(s.g))
    status = jnp.where(passed, int(Status.SUCCESS), o.status)
    return Outcome(best, status, s.steps, o.nfev + s.steps, s.history)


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


def _resize(problem: Problem, formula: _Formula, s: _State, price: Vec) -> tuple[Vec, Array, Array]:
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
