"""The default method: resize by a model of each return, and refit it after every step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._allocate import allocate, displace, mean_return
from .._control import select, when
from .._problem import Point, Problem
from .._solution import RUNNING
from .._structure import Structure
from .._vec import Vec
from . import coupled, separable
from .base import Method, Step
from .correction import correct
from .guard import Guard, sane
from .secant import Frame, Secant

# The largest change in log(length). A per-variable model earns long steps; a shared one does not.
_RADIUS_SEPARABLE, _RADIUS_COUPLED = 10.0, 2.0
# After a step into a wall each variable's own steepness outweighs any coupling, so
# the per-variable model takes this many steps.
_RESPITE = 6


class State(NamedTuple):
    base: Frame  # the point that the last step left from
    mu: Array  # the multiplier of the last step
    starved: Array
    steps: Array
    guard: Guard
    fit: separable.Fit
    memory: coupled.Memory | None  # None where the problem is proven separable
    misled: Array  # the per-variable model has failed in a way that shows coupling
    respite: Array

    @property
    def is_coupled(self) -> Array:
        return self.misled & (self.respite <= 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It has nothing to tune.

    Each variable moves by T expm1(gamma d) / gamma, where d = log(r / mu) compares its
    return with the multiplier. T and gamma are fitted to gradients already seen: per
    variable while that predicts well, and with a quasi-Newton correction once the
    variables prove coupled.
    """

    assumes_signs = False

    def has_sprint(self, structure: Structure) -> bool:
        return structure.separable and structure.linear and structure.plain

    def init(self, problem: Problem, point: Point) -> State:
        guard = Guard.around(problem, point)
        mu = mean_return(point, guard.span, jnp.ones_like(point.f))
        if problem.equality:
            mu = jnp.where((point.gain * v.sign(point.price) * guard.span).sum() < 0, -mu, mu)
        base, no, zero = Frame(point, mu), jnp.asarray(False), jnp.int32(0)
        memory = None
        if not problem.structure.separable:
            memory = coupled.init(problem, base, guard.span, guard.length(problem, point.x))
        return State(
            base, mu, no, zero, guard, separable.init(problem, base, guard.span), memory, no, zero
        )

    def point(self, state: State) -> Point:
        return state.base.point

    def step(self, problem: Problem, s: State) -> Step:
        base, memory = s.base, s.memory
        radius = jnp.where(s.misled, _RADIUS_COUPLED, jnp.full_like(s.mu, _RADIUS_SEPARABLE))
        limits = s.guard.limits(problem, base.point.x, radius)
        response = separable.respond(problem, base, s.fit, *limits)
        if memory is not None:
            response = select(
                s.is_coupled, coupled.respond(problem, base, memory, *limits), response
            )
        plan = allocate(problem, base.point, response, base.reference)
        if memory is not None:
            wanted = s.is_coupled & ~plan.starved
            plan = when(wanted, lambda p: correct(problem, base, memory, response, p, wanted), plan)
        s = s._replace(mu=plan.mu, starved=plan.starved, steps=s.steps + 1)
        return Step(displace(problem, base.point.x, plan.move), s, RUNNING)

    def learn(self, problem: Problem, state: State, trial: Point, keep: Array | bool) -> State:
        return _learn(problem, trial, state, keep)


def _learn(problem: Problem, trial: Point, s: State, keep: Array | bool) -> State:
    """Accept or reject the last step; either way, its slopes refit the models."""
    old, finite = s.base.point, trial.finite
    calm = sane(problem, old, trial)
    accepted = calm & s.guard.accepts(problem, old, trial, s.mu, s.starved, s.base.reference)
    accepted |= keep
    guard = s.guard.after(problem, old, trial, accepted, s.mu, s.starved | (finite & ~calm))
    point = select(accepted, trial, old)

    side = jnp.sign(jnp.where(s.mu == 0, s.base.reference, s.mu))
    mu = jnp.where(s.starved, side * jnp.abs(s.base.reference), s.mu)
    depth = problem.depth(point.x)
    weight = v.where(problem.inside(point.x), depth, 1e-3 * depth)
    reference = side * mean_return(point, weight, s.base.reference)
    base, length = Frame(point, reference), guard.length(problem, point.x)
    secant = Secant.between(base, select(accepted | ~finite, old, trial))

    def refit(_: tuple[separable.Fit, Vec]) -> tuple[separable.Fit, Vec]:
        return separable.refit(problem, base, secant, s.fit, length, mu, accepted, s.steps)

    unchanged = s.fit, v.falses_like(length)
    if s.memory is None:
        fit, overshot = select(finite, refit(unchanged), unchanged)
    else:
        fit, overshot = when(finite & ~(s.is_coupled & calm), refit, unchanged)
        misled = finite & separable.misled(problem, base, secant, mu, accepted, s.steps)
        s = s._replace(
            memory=coupled.remember(problem, base, length, secant, s.memory, mu, s.steps),
            misled=s.misled | misled,
            respite=jnp.where(calm, s.respite - 1, _RESPITE),
        )
    reach = v.where(
        overshot & ~s.is_coupled, v.minimum(guard.reach, abs(secant.dx) / 2), guard.reach
    )
    return s._replace(base=base, guard=guard._replace(reach=reach), fit=fit)
