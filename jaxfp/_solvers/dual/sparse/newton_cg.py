"""The multipliers of very many rows: Newton's method on the dual function, by products alone.

Each multiplier has its own trust radius, and its damping is |g| / radius. It also has a bound,
which makes its row elastic: one that cannot be met ends there, and does not affect the rest.

Rows are measured in their own scales, and each multiplier as the worth of its row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays import vec as v
from ...._arrays.control import Unheld, loop, when
from ...._arrays.linear_operator import LinearOperator
from ...._arrays.precision import Precision
from ...._arrays.vec import Vec
from ...._linalg import bounded
from ...._nlp import Curvature
from ...._resizing import multiplier
from ...._resizing.formula import Model
from ...._resizing.multiplier import Allocation
from . import feasibility
from .returns import Returns

_USUAL_STEPS, _MAX_STEPS = 15, 100
# After each so many steps, the rows are tested for a conflict.
_TESTED_EVERY = 25
# The line search ends at this part of the slope that it began with.
_LINE_ACCURACY = 0.3
# The part of the tolerance to aim for. The verdict may measure a row by a far smaller scale.
_GOAL = 1e-3
# Steps that may fail to halve a residual which is below the tolerance already.
_PATIENCE = 6
# A radius grows by this factor while its row keeps asking for more; and shrinks by at most this.
_GROWTH, _SHRINKAGE = 3.0, 10.0
# Conjugate gradients lower the residual at least by this factor.
_FORCING = 0.1


class _Step(NamedTuple):
    direction: Array
    slope: Array  # of the dual function, where it begins
    radius: Array
    stiffness: Array  # along it, of the damping that rounded data call for
    expected: Array  # the larger of each excess before it, and what its own part would change


class _State(NamedTuple):
    mu: Array
    # The Lagrangian's slope is updated, not recomputed, so that small steps keep their digits.
    grad: Vec
    move: Unheld[Vec]
    step: _Step
    residual: Array  # the least so far
    stalls: Array
    steps: Array
    elastic: Array  # a multiplier is at its limit
    proven: Array
    done: Array


class Result(NamedTuple):
    allocation: Allocation
    unfinished: Array
    proven: Array  # the rows cannot all hold
    weights: Array  # of that proof, or zeros


def allocate(
    model: Model,
    equality: Any,
    guess: Array,
    returns: Returns,
    most: Array,
    test: feasibility.Test,
    active: Array,
) -> Result:
    """Solve for |mu| <= `most` from `guess`."""
    row_scale, usual = returns.row_scale, returns.usual + jnp.abs(guess)
    of_f, of_g, shape = model.curvature
    p, jac = model.precision, model.jac.scaled(1 / row_scale)
    curvature = Curvature(of_f, of_g and of_g.scaled(1 / row_scale), shape)
    model = model._replace(g=model.g / row_scale, jac=jac, curvature=curvature)
    guess, usual, most = guess * row_scale, usual * row_scale, most * row_scale
    least, slight = jnp.where(equality, -most, 0), max(p.tol, model.rounding) / 4
    floor, goal = max(3 * p.noise, model.rounding / 3), max(_GOAL * p.tol, 8 * p.eps)

    def improve(s: _State) -> _State:
        along, t, move, mu = _line_search(model, s, least, most)
        scale = 1 + jac.abs_mv(abs(move))
        excess = model.values(move)
        # Rounding in rows that are worth much would hide all that is left to do in the others.
        # That of the data counts too in a slow search, as the rows may conflict by so much.
        slow = jnp.maximum(s.stalls / _PATIENCE, (s.steps - _USUAL_STEPS) / (2 * _USUAL_STEPS))
        ignored = jnp.maximum(4 * p.eps, model.rounding * jnp.minimum(slow, 1)).astype(scale.dtype)
        excess = jnp.where(jnp.abs(excess) > ignored * scale, excess, 0)
        held = jnp.where(excess > 0, mu >= most, mu <= least)
        residual = jnp.where(held, 0, jnp.abs(excess) / scale).max()

        near = (residual < p.tol / 4) | (jnp.minimum(residual, s.residual) < 4 * model.rounding)
        stalls = s.stalls + (near & ~(residual < s.residual / 2))
        stalled = (stalls >= _PATIENCE) & (residual < p.tol / 4)
        done = s.done | ~(residual > goal) | stalled | (s.steps >= _MAX_STEPS)

        def newton(old: _Step) -> _Step:
            hessian, room = _hessian(model, along, move, t), (least - mu, most - mu)
            accuracy = jnp.minimum(_FORCING, jnp.sqrt(residual))
            return _newton(
                *hessian, excess, floor * scale, _radius(old, t, excess), room, accuracy, ~done
            )

        step = when(~done, newton, s.step)
        done |= ~(step.slope > 0)
        move = v.where(s.done, s.move.value, move)
        elastic = (held & (mu != 0) & (jnp.abs(excess) > slight)).any()
        # Multipliers run away along a conflict, and the steps would be ever harder to find.
        hinted = when(done & ~s.done & elastic, lambda _: test.proves((mu - guess) / row_scale), no)
        asked = hinted | (~done & (s.steps % _TESTED_EVERY == _TESTED_EVERY - 1))
        weights, proven = when(asked, lambda _: test.conflict(move, asked), (zeros, no))
        step = step._replace(direction=jnp.where(proven, weights, step.direction))
        best, grad = jnp.fmin(residual, s.residual), s.grad + along.jac * t
        counts = stalls, s.steps + 1
        return _State(mu, grad, Unheld(move), step, best, *counts, elastic, proven, done | proven)

    # Each radius would change its row by its own scale, if all variables were free.
    assert isinstance(jac, LinearOperator)
    radius = 1 / jac.diagonal(1 / model.second_derivative(guess))
    radius = jnp.where((radius > 0) & (radius < usual), radius, usual)
    zeros, zero, count = jnp.zeros_like(guess), jnp.zeros((), guess.dtype), jnp.int32(0)
    move, step = (
        Unheld(model.idle or v.full_like(model.grad, 0)),
        _Step(zeros, zero, radius, zero, zeros),
    )
    grad, no = model.grad + jac.rmv(guess), jnp.asarray(False)
    start = _State(guess, grad, move, step, zero + jnp.inf, count, count, no, no, ~active)
    s = loop(lambda s: ~s.done, improve, start, active)
    allocation = Allocation(s.move.value, s.mu / row_scale, s.elastic | s.proven)
    weights = jnp.where(s.proven, s.step.direction, 0)
    return Result(allocation, s.steps >= _MAX_STEPS, s.proven, weights)


def _line_search(
    model: Model, s: _State, least: Array, most: Array
) -> tuple[Model, Array, Vec, Array]:
    """The model of the line, the length of the step, and the moves and multipliers there."""
    direction, eps = s.step.direction, model.precision.eps
    end = jnp.where(direction < 0, least, most)
    room = jnp.where(direction != 0, (end - s.mu) / direction, jnp.inf)
    along = model.along(s.mu, s.grad, direction)._replace(most=jnp.maximum(room.min(), 1))
    along = along._replace(stiffness=s.step.stiffness if model.rounding else None)
    tolerance = jnp.maximum(_LINE_ACCURACY * s.step.slope, 4 * eps * jnp.abs(direction).sum())
    one = jnp.ones_like(tolerance)
    move, t, _ = multiplier.search(along, False, one, one, tolerance, ~s.done)
    return along, t, move, jnp.where(t >= room * (1 - 4 * eps), end, s.mu + t * direction)


def _newton(
    hessian: Callable[[Array], Array],
    diagonal: Array,
    excess: Array,
    floor: Array,
    radius: Array,
    room: tuple[Array, Array],
    accuracy: Array,
    active: Array,
) -> _Step:
    p = Precision.of(excess.dtype)
    # Without a floor, rows that conflict only by rounding would inflate their multipliers.
    shift = (jnp.abs(excess) + floor) / radius + p.eps**0.75 * diagonal
    root = ((diagonal + shift) ** -0.5).clip(p.tiny, p.largest)
    low, high = room[0] / root, room[1] / root

    def damped(u: Array) -> Array:
        return root * (hessian(root * u) + shift * root * u)

    u = bounded.descent(damped, excess * root, (low, high), accuracy, active)
    step = jnp.where(u <= low, room[0], jnp.where(u >= high, room[1], u * root))
    expected = jnp.maximum(jnp.abs(excess), jnp.abs(step) * diagonal)
    return _Step(
        step, (step * excess).sum(), radius, (floor / radius * step * step).sum(), expected
    )


def _radius(old: _Step, t: Array, excess: Array) -> Array:
    """A row overshot if its excess changed sign, by more than its own step explains."""
    radius, step = old.radius, old.direction * t
    overshot = (excess * step < 0) & (jnp.abs(excess) > old.expected / 2)
    wider = jnp.maximum(radius, jnp.where(excess * step > 0, _GROWTH * jnp.abs(step), 0))
    return jnp.where(overshot, jnp.maximum(jnp.abs(step) / 2, radius / _SHRINKAGE), wider)


def _hessian(
    model: Model, along: Model, move: Vec, t: Array
) -> tuple[Callable[[Array], Array], Array]:
    """The product with minus the dual function's Hessian, and its diagonal."""
    jac, of_g, rates = model.jac, model.curvature.of_g, along.rates(move, t)
    assert isinstance(jac, LinearOperator)
    if of_g is None:
        return lambda u: jac.mv(rates * jac.rmv(u)), jac.diagonal(rates)
    bend = of_g * v.where(rates > 0, along.newton(t), 0)

    def product(u: Array) -> Array:
        moves = rates * (jac.rmv(u) + bend.rmv(u))
        return jac.mv(moves) + bend.mv(moves)

    # The two parts may cancel, so each column of the first is scaled to the size of their sum.
    ones = jnp.ones_like(model.g)
    ratio = (abs(jac.rmv(ones) + bend.rmv(ones)) / abs(jac.rmv(ones))).or_zero()
    return product, jac.diagonal(rates * ratio * ratio)
