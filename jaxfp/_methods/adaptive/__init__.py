"""The default method: test the last step, model the curvature, and resize."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import rows
from ..._arrays import vec as v
from ..._arrays.control import select, when
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem
from ..._resizing import coupling
from ..._resizing.dual import allocate
from ..._resizing.formula import Model, displace, mean_return
from ..._solution import RUNNING
from ..base import Evaluation, Method, Step
from . import kinks, secant, ties
from .convex import convexified
from .exact import coupled, separable
from .limits import Limits, shifted
from .merit import Merit
from .source import Review, Supply

# A variable on a bound has this weight in the mean return.
_BOUND_WEIGHT = 1e-3
# A jump in a shaped model is mostly a curve that levels off too soon. Locating it exactly would
# take fifty passes, and the next step moves it anyway.
_RESOLUTION = 1e-3
# The most that the penalty of restoration grows by in a step.
_PENALTY_GROWTH = 10.0
# The logarithm of the most that a row's modelled curvature may grow by.
_CURVATURE_RANGE = 30.0


class Iterate(NamedTuple):
    x: Vec  # the last accepted point
    scale: Array  # the mean return there, with the sign of mu; never zero
    merit: Merit
    limits: Limits
    # Exact derivatives are not kept, so after a rejection the next trial is x again.
    returning: Array
    steps: Array  # that passed
    source: Any  # the state of the source of curvature
    kinks: kinks.Kinks | None  # None unless f or g branches on x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The default method. It has nothing to tune.

    Each step resizes every variable by a formula that follows its slope and curvature, with a
    Newton correction where the variables are coupled.

    Args:
        curvature: "exact" takes higher derivatives from autodiff, which is fastest. "secant"
            fits them to the gradients seen, and evaluates nothing else. "auto" is exact unless
            the gradients hold a callback or a side effect, or are a very long program.
    """

    curvature: str = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.curvature, str) and self.curvature in ("auto", "exact", "secant")):
            raise ValueError(
                f'Adaptive: curvature must be "auto", "exact" or "secant"; got {self.curvature!r}.'
            )

    def init(self, problem: Problem) -> Iterate:
        point = problem.blank_point()
        span = None if problem.exact and problem.structure.separable else point.x
        merit, limits = Merit.at(problem, point), Limits.blank(point.x, span)
        source = _source(problem).init(problem)
        seen = kinks.Kinks.blank(point) if problem.structure.piecewise else None
        no, zero = jnp.asarray(False), jnp.int32(0)
        return Iterate(point.x, point.g, merit, limits, no, zero, source, seen)

    def lengths(self, problem: Problem, state: Iterate, x: Vec) -> Vec:
        assert state.limits.span is not None
        return shifted(problem, x, state.limits.span)

    def step(
        self, problem: Problem, state: Iterate, trial: Evaluation, first: Array, active: Array
    ) -> Step:
        s, review = _review(problem, state, trial.point, first, trial.final, active)
        point, returning = review.point, ~review.accepted & problem.exact
        supply: Supply = _source(problem).supply(problem, s.source, review, trial)

        if problem.several and (problem.structure.separable or not problem.exact):
            supply = supply._replace(
                curvature=convexified(problem, supply.curvature, review, s.steps)
            )

        model = _model(problem, s.limits, review, supply)
        if trial.offsetting is not None:
            model = ties.drawn_back(model, point.x, trial.offsetting & review.accepted)
        resource, guess, result = problem.resource(point), review.mu, None
        if problem.several:
            # Were a row's scale to grow with its violation, restoration could run into a pole.
            resource = jnp.where(
                review.restoring, jnp.minimum(resource, s.merit.resource), resource
            )
            # Left alone, a part of mu that cancels in every slope would never fade.
            stale = (problem.cancellation(point, guess) > 1) & ~review.restoring
            guess = jnp.where(stale, _first_guess(problem, point, s.scale), guess)
        search = problem.equality, guess, s.scale, resource, active & ~returning
        if supply.coupling is None:
            step = allocate(model, *search)
        else:
            result = coupling.solve(model, supply.coupling, *search)
            step = result.allocation

        merit = select(returning, s.merit, s.merit.expecting(step, resource))
        if s.kinks is not None:
            s = s._replace(
                kinks=s.kinks.expecting(point, _usual(problem, merit, s.scale), step.move)
            )
        return Step(
            x=v.where(returning, s.x, displace(problem, s.x, step.move)),
            state=s._replace(merit=merit, returning=returning, source=supply.state(result)),
            status=RUNNING,
            mu=_usual(problem, merit, s.scale),
            restoring=merit.infeasible & problem.several,
            kinked=s.kinks is not None and s.kinks.found,
            products=result.products if result is not None and problem.exact else 0,
            gain=result.gain if result is not None and problem.exact else 0.0,
        )


def _first_guess(problem: Problem, point: Point, scale: Array) -> Array:
    if not problem.several:
        return scale
    # A curved row must have a multiplier, to lend the model its curvature.
    likely = (point.g >= 0) | (not problem.structure.linear)
    return jnp.where(likely & ~problem.equality, scale / len(scale), 0)


def _usual(problem: Problem, merit: Merit, scale: Array) -> Array:
    """The step's multipliers. That of one row out of reach is infinite, and so of no use."""
    return merit.mu if problem.several else jnp.where(merit.infeasible, scale, merit.mu)


def _source(problem: Problem) -> Any:
    """A module with `init(problem)` and `supply(problem, state, review, trial)`."""
    if not problem.exact:
        return secant
    return separable if problem.structure.separable else coupled


def _model(problem: Problem, limits: Limits, review: Review, supply: Supply) -> Model:
    point, back = review.point, -review.move / 2
    down, up = limits.moves(problem, point.x, review.length, supply.factor)
    if supply.reach is not None:
        down, up = v.maximum(down, -supply.reach[0]), v.minimum(up, supply.reach[1])
    if supply.overshot is not None:  # such a variable comes back by bisection
        down = v.where(supply.overshot & (back < 0), v.maximum(down, back), down)
        up = v.where(supply.overshot & (back > 0), v.minimum(up, back), up)
    _, of_g, shape = supply.curvature
    if problem.several and of_g is not None and shape is not None:
        # Once its rows fall idle, a variable would run to a pole of their model.
        t = _CURVATURE_RANGE / abs(shape.decay)
        near = rows.combine(of_g, jnp.ones_like(point.g)) > 0
        down = v.where(near & (shape.decay > 0), v.maximum(down, v.box_cox(shape.p, -t)), down)
        up = v.where(near & (shape.decay < 0), v.minimum(up, v.box_cox(shape.p, t)), up)
    relax = _may_relax(problem, point)
    resolution = _RESOLUTION if problem.exact and supply.curvature.shape is not None else 0.0
    model = Model(supply.g, point.gain, point.price, supply.curvature, down, up, relax, resolution)
    return model._replace(length=review.length) if problem.several else model


def _may_relax(problem: Problem, point: Point) -> Array | None:
    """Whether a later step could meet the constraint, if the move limits hold this one back."""
    if problem.several:
        return None
    if not problem.structure.linear:
        return jnp.asarray(True)
    if problem.structure.separable:  # whose limits are wide enough
        return None
    relief = abs(point.price) * problem.room(point.x, -point.price * jnp.sign(point.g))
    return v.where(relief > 0, relief, 0).sum() > jnp.abs(point.g)


def _review(
    problem: Problem, s: Iterate, trial: Point, first: Array, final: Array | bool, active: Array
) -> tuple[Iterate, Review]:
    """Accept or reject the trial, and set the move limits by the outcome."""
    merit, foreseen = s.merit, s.merit.foresaw(problem, trial)
    passed = ~first & ~s.returning & foreseen & (merit.accepts(problem, trial, s.scale) | final)
    accepted = first | s.returning | passed
    point = trial if problem.exact else select(accepted, trial, s.source.base)

    typical = problem.typical(point)
    blank = Limits.blank(typical, None if s.limits.span is None else typical)
    limits = select(passed, s.limits.accepted(problem, s.x, trial.x), s.limits)
    limits = select(first, blank, limits)

    def reject(limits: Limits) -> Limits:
        on_g = (merit.infeasible & (not problem.several)) | (trial.finite & ~foreseen)
        side = jnp.sign(trial.g)
        if problem.several:
            side *= jnp.abs(s.scale) * problem.violation(trial.g) / merit.resource
        slope = trial.cost(jnp.where(on_g, side, merit.mu)) - v.where(on_g, 0, trial.gain)
        worth = (jnp.abs(s.scale) * merit.resource).min()
        return limits.rejected(problem, s.x, trial, slope, worth)

    limits = when(active & ~accepted, reject, limits)
    if s.kinks is not None:
        move, stepped = trial.x - s.x, ~first & ~s.returning & trial.finite
        seen, crossed = s.kinks.after(
            problem, trial, _usual(problem, merit, s.scale), move, stepped
        )
        radius = v.minimum(limits.radius, kinks.radius(s.limits.radius, move, crossed))
        limits = limits._replace(radius=v.where(seen.found & stepped, radius, limits.radius))
        s = s._replace(kinks=seen)

    weight = v.where(first | problem.free(point.x), typical, _BOUND_WEIGHT * typical)
    unit = 1 if point.scale is None else 1 / point.scale
    scale = mean_return(point.gain, point.price, weight, jnp.where(first, unit, s.scale))
    if not problem.several and problem.equality:
        sign = jnp.where(merit.mu == 0, s.scale, merit.mu)
        sign = jnp.where(first, (point.gain * v.sign(point.price) * weight).sum(), sign)
        scale = jnp.where(sign < 0, -scale, scale)
    if (
        point.scale is not None
    ):  # the scale sets the penalty of restoration, which f must not outrun
        most = _PENALTY_GROWTH * (s.scale * merit.resource).max()
        held = jnp.fmin(most / (scale * jnp.minimum(point.scale, merit.resource)).max(), 1)
        scale *= jnp.where(merit.infeasible & ~first, held, 1)
    scale = jnp.where(~accepted & problem.exact, s.scale, scale)

    review = Review(
        point=point,
        first=first,
        passed=passed,
        accepted=accepted,
        foreseen=foreseen,
        final=final,
        move=trial.x - s.x,
        fall=merit.fall(trial),
        mu=jnp.where(first, _first_guess(problem, point, scale), _usual(problem, merit, scale)),
        restoring=merit.infeasible & ~first & problem.several,
        scale=scale,
        length=limits.length(problem, point.x, typical if limits.span is None else limits.span),
        typical=typical,
    )
    merit = select(first, Merit.at(problem, trial), merit.after(trial, passed))
    x = v.where(accepted, trial.x, s.x)
    steps = jnp.where(first, 0, s.steps + passed)
    return s._replace(x=x, scale=scale, merit=merit, limits=limits, steps=steps), review
