"""What keeps the adaptive step safe: a trust radius, and a test of each trial point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._problem import Point, Problem
from .._vec import Vec

# A step must beat the worst of this many accepted points, so that few are rejected.
_MEMORY = 3
# What is left of a past multiplier's weight in the penalty after each step.
_FORGET = 0.8
# A violation this many times what the slopes foresaw is rejected, whatever f does.
_WILD = 30.0
# The part of its distance to a singular bound that a variable keeps in one step.
_CAUTION = 1e-3
# The shift in log(x + shift), as a part of the span. It lets a variable reach and leave
# zero. A positive lower bound usually guards a pole at zero, which pure logarithms suit.
_SHIFT, _SHIFT_ABOVE_ZERO = 0.6, 1e-3
# The span follows a variable down slowly, but is never far beyond its recent scale.
_DECAY, _FAR = 0.95, 1e3


class Guard(NamedTuple):
    radius: Array  # the limit on the change in log(length)
    span: Vec  # a recent depth of each variable, which stays positive on a bound
    singular_lower: Vec  # a slope was not finite on that bound
    singular_upper: Vec
    recent_f: Array
    recent_g: Array
    worth: Array  # a fading memory of |mu|, so that a step with mu = 0 cannot ignore g
    ceiling: Array  # f at a feasible start, which no accepted point rises above

    @classmethod
    def around(cls, problem: Problem, point: Point, radius: float) -> "Guard":
        no = v.falses_like(point.x)
        recent = jnp.full(_MEMORY, point.f), jnp.full(_MEMORY, point.g)
        ceiling = point.f + problem.precision.noise * jnp.abs(point.f)
        ceiling = jnp.where(problem.violation(point.g) == 0, ceiling, jnp.inf)
        return cls(
            jnp.full_like(point.f, radius),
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

    def limits(self, problem: Problem, x: Vec) -> tuple[Vec, Vec]:
        """The furthest that each variable may move down, and up."""

        def room(distance: Vec, singular: Vec, bound: Vec) -> Vec:
            keep = v.maximum(_CAUTION * distance, problem.hair(bound) / 2)
            return v.where(singular, v.maximum(distance - keep, 0), distance)

        below = room(x - problem.lower, self.singular_lower, problem.lower)
        above = room(problem.upper - x, self.singular_upper, problem.upper)
        length = self.length(problem, x)
        down = v.maximum(-below, length * jnp.expm1(-self.radius))
        return down, v.minimum(above, length * jnp.expm1(self.radius))

    def accepts(
        self,
        problem: Problem,
        base: Point,
        trial: Point,
        mu: Array,
        starved: Array,
        reference: Array,
    ) -> Array:
        """Whether a sane trial beats a recent point on an exact penalty function."""
        noise, worth = problem.precision.noise, jnp.abs(mu)
        g_noise = noise * abs(base.price * base.x).sum()

        extra = jnp.maximum(jnp.minimum(self.worth, jnp.abs(reference)) - 1.5 * worth, 0)

        def merit(f: Array, g: Array) -> Array:
            # The Lagrangian plus half of |mu g|: more would reject good steps on a curved g.
            penalty = worth * jnp.abs(g) / 2 + extra * problem.violation(g)
            return jnp.where(starved, problem.violation(g), f + mu * g + penalty)

        slack = jnp.where(starved, g_noise, noise * jnp.abs(base.f) + (worth + extra) * g_noise)
        improves = merit(trial.f, trial.g) <= jnp.max(merit(self.recent_f, self.recent_g)) + slack
        ceiling = self.ceiling + jnp.minimum(worth, jnp.abs(reference)) * g_noise
        return improves & (trial.f <= jnp.maximum(ceiling, base.f))

    def after(
        self, problem: Problem, base: Point, trial: Point, accepted: Array, mu: Array
    ) -> "Guard":
        move, length = trial.x - base.x, self.length(problem, base.x)
        taken = jnp.log1p((abs(move) / v.maximum(length + v.minimum(move, 0), 0)).max())

        depth = problem.depth(v.where(accepted, trial.x, base.x))
        fallen = v.minimum(self.span, _FAR * v.maximum(depth, -move))
        kept = v.where(move < 0, fallen, v.where(move > 0, _DECAY * self.span, self.span))
        # A rejected leap from nearly nothing shows that the span was a bad guess.
        doubted = v.where(
            move > self.span / 100, v.clip(move / 10, _FAR * depth, self.span), self.span
        )
        span = v.maximum(depth, v.where(accepted, kept, doubted))
        singular = blamed(trial)
        # Variables that are to blame are reined in on their own, which spares the others.
        local = (singular & (abs(move) > 0)).any()
        shrunk = jnp.where(local, 0.7 * self.radius, 0.4 * jnp.fmin(taken, self.radius))

        def push(recent: Array, value: Array) -> Array:
            return jnp.where(accepted, jnp.append(recent[1:], value), recent)

        return Guard(
            radius=jnp.where(accepted, 2 * self.radius, shrunk),
            span=span,
            singular_lower=self.singular_lower | (singular & (trial.x <= problem.lower)),
            singular_upper=self.singular_upper | (singular & (trial.x >= problem.upper)),
            recent_f=push(self.recent_f, trial.f),
            recent_g=push(self.recent_g, trial.g),
            worth=jnp.maximum(jnp.abs(mu), _FORGET * self.worth),
            ceiling=self.ceiling,
        )


def sane(problem: Problem, base: Point, trial: Point) -> Array:
    """Whether a trial is finite, with a violation of the size that the slopes foresaw."""
    foreseen = jnp.abs(base.g) + (abs(base.price) * (abs(base.x) + abs(trial.x - base.x))).sum()
    return trial.finite & ~((problem.violation(trial.g) > _WILD * foreseen) & (foreseen > 0))


def blamed(trial: Point) -> Vec:
    """The variables with a non-finite slope; none, if that is all of them."""
    return ~trial.finite_slopes & trial.finite_slopes.any()
