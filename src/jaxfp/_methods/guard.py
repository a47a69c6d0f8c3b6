"""What keeps the adaptive step safe: a limit on each move, and a test of each trial point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._problem import Point, Problem
from .._vec import Vec

# A step must beat the worst of this many accepted points, so that few are rejected; and by
# this part of its lead over the latest, so that there is no cycle.
_MEMORY, _MARGIN = 3, 0.1
# A violation this many times what the slopes foresaw is rejected, whatever f does.
_WILD = 30.0
# The part of its distance to a singular bound that a variable keeps in one step.
_CAUTION = 1e-3
# The shift in log(x + shift), as a part of the span. It lets a variable reach and leave
# zero. A positive lower bound usually guards a pole at zero, which pure logarithms suit.
_SHIFT, _SHIFT_ABOVE_ZERO = 0.6, 1e-3
# The span follows a variable down slowly; but by up to _FALL if it is _FAR beyond its scale.
_DECAY, _FALL, _FAR = 0.95, 30.0, 1e3
# A rejection is blamed on the variables that did all but this part of the harm. They may then
# repeat this part of their move, on a log scale.
_PARDON, _RETRY = 0.1, 0.4


class Guard(NamedTuple):
    reach: Vec  # each variable's own move limit
    span: Vec  # a recent depth of each variable, which stays positive on a bound
    singular_lower: Vec  # a slope was not finite on that bound
    singular_upper: Vec
    recent_f: Array
    recent_g: Array
    paid: Array  # the size of the last mu that was not zero
    ceiling: Array  # f at a feasible start, which no feasible point rises above

    @classmethod
    def around(cls, problem: Problem, point: Point) -> "Guard":
        no = v.falses_like(point.x)
        recent = jnp.full(_MEMORY, point.f), jnp.full(_MEMORY, point.g)
        ceiling = point.f + problem.precision.noise * jnp.abs(point.f)
        ceiling = jnp.where(problem.violation(point.g) == 0, ceiling, jnp.inf)
        return cls(
            v.full_like(point.x, jnp.inf),
            problem.span(point),
            no,
            no,
            *recent,
            jnp.zeros_like(ceiling),
            ceiling,
        )

    def length(self, problem: Problem, x: Vec) -> Vec:
        """What a move is relative to."""
        shift = v.where(problem.lower > 0, _SHIFT_ABOVE_ZERO * self.span, _SHIFT * self.span)
        length, gap = problem.depth(x) + shift, x - problem.lower + problem.hair(problem.lower)
        return v.where(self.singular_lower, v.minimum(length, gap), length)

    def limits(self, problem: Problem, x: Vec, radius: Array) -> tuple[Vec, Vec]:
        """The furthest that each variable may move down, and up. `radius` limits log(length)."""

        def room(distance: Vec, singular: Vec, bound: Vec) -> Vec:
            keep = v.maximum(_CAUTION * distance, problem.hair(bound) / 2)
            return v.minimum(v.where(singular, v.maximum(distance - keep, 0), distance), self.reach)

        below = room(x - problem.lower, self.singular_lower, problem.lower)
        above = room(problem.upper - x, self.singular_upper, problem.upper)
        length = self.length(problem, x)
        down = v.maximum(-below, length * jnp.expm1(-radius))
        return down, v.minimum(above, length * jnp.expm1(radius))

    def accepts(
        self, problem: Problem, base: Point, trial: Point, mu: Array, starved: Array, usual: Array
    ) -> Array:
        """Whether a sane trial beats a recent point on an exact penalty function."""
        noise, worth = problem.precision.noise, jnp.abs(mu)
        g_noise = noise * abs(base.price * base.x).sum()

        fine = jnp.minimum(self.paid, jnp.abs(usual))

        def merit(f: Array, g: Array) -> Array:
            # The Lagrangian plus half of |mu g|: more would reject good steps on a curved g.
            # A step that took the resource to be free pays an earlier price for an overdraft.
            penalty = jnp.where(mu == 0, fine * problem.violation(g), jnp.abs(mu * g) / 2)
            return jnp.where(starved, problem.violation(g), f + mu * g + penalty)

        slack = jnp.where(starved, g_noise, noise * jnp.abs(base.f) + worth * g_noise)
        worst = jnp.max(merit(self.recent_f, self.recent_g))
        bar = worst - _MARGIN * (worst - merit(base.f, base.g)) + slack
        ceiling = self.ceiling + jnp.minimum(worth, jnp.abs(usual)) * g_noise
        # The way back from a violation may lead over the ceiling, though it may not end there.
        gap = problem.violation(trial.g)
        allowed = (trial.f <= jnp.maximum(ceiling, base.f)) | (
            (gap > g_noise) & (gap < problem.violation(base.g))
        )
        return (merit(trial.f, trial.g) <= bar) & allowed

    def after(
        self, problem: Problem, base: Point, trial: Point, accepted: Array, mu: Array, for_g: Array
    ) -> "Guard":
        """`for_g` says that the trial was judged on its violation alone."""
        move, length = trial.x - base.x, self.length(problem, base.x)
        depth = problem.depth(v.where(accepted, trial.x, base.x))
        fallen = v.clip(_FAR * v.maximum(depth, -move), self.span / _FALL, self.span)
        span = v.where(move < 0, fallen, v.where(move > 0, _DECAY * self.span, self.span))
        least = v.maximum(depth, problem.precision.eps**0.5 * abs(base.x))

        # Only the variables to blame are reined in, so that one wall does not hold up the rest.
        singular = ~trial.finite_slopes & trial.finite_slopes.any()
        in_f, in_g = _surprise(base.gain, trial.gain), _surprise(base.price, trial.price)
        harm = abs(move) * v.where(for_g, in_g, in_f + in_g * jnp.abs(mu))
        pardoned = harm < _PARDON * harm.sum() / float(harm.size)
        blamed = v.where((singular & (abs(move) > 0)).any(), singular, ~pardoned) & (abs(move) > 0)
        retry = v.where(blamed, length * v.expm1(_RETRY * v.log1p(abs(move) / length)), self.reach)

        # A rejected leap from nearly nothing shows that the span was a bad guess.
        doubted = v.clip(v.maximum(_FAR * depth, abs(move)), self.span / _FALL, self.span)

        def push(recent: Array, value: Array) -> Array:
            return jnp.where(accepted, jnp.append(recent[1:], value), recent)

        return Guard(
            reach=v.where(accepted, v.maximum(2 * self.reach, 3 * abs(move)), retry),
            span=v.maximum(v.where(accepted, span, v.where(blamed, doubted, self.span)), least),
            singular_lower=self.singular_lower | (singular & (trial.x <= problem.lower)),
            singular_upper=self.singular_upper | (singular & (trial.x >= problem.upper)),
            recent_f=push(self.recent_f, trial.f),
            recent_g=push(self.recent_g, trial.g),
            paid=jnp.where(mu == 0, self.paid, jnp.abs(mu)),
            ceiling=self.ceiling,
        )


def _surprise(before: Vec, after: Vec) -> Vec:
    """The change in a slope. A steady one counts a little, since the value may have jumped."""
    return abs(after - before) + 1e-3 * abs(before)


def sane(problem: Problem, base: Point, trial: Point) -> Array:
    """Whether a trial is finite, with a violation of the size that the slopes foresaw."""
    held, moved = abs(base.price * base.x).sum(), abs(base.price * (trial.x - base.x)).sum()
    foreseen = jnp.abs(base.g) + held + moved
    return trial.finite & ~((problem.violation(trial.g) > _WILD * foreseen) & (foreseen > 0))
