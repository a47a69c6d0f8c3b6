"""The second half of the verdict: a point that passes the KKT test must leave f little to fall.

A small relative gap between slopes does not show that. The slopes may share a large common part,
or nearly tie along a straight line, or lie in a narrow valley whose walls excuse them.
"""

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.vec import Vec
from .._nlp import Point, Problem

# Newton's step may be this many times tol, relative to each variable.
_MOVE = 100.0
# The reduction may be this many times tol, relative to f: by the slopes, and by Newton's step.
_BY_SLOPES, _BY_STEP = 10.0, 2.0
# A step is short below this relative length.
SHORT = 0.1
# The noise in the slopes is unknown. Each short step that fails to close a gap shows more.
_NOISE_GROWTH = 4.0
# Noise is no excuse for a slope that asks a variable to move by this part of its size.
UNEXCUSED = 0.03


def noise_after(problem: Problem, short_steps: Array, tol: Array) -> Array:
    """The relative noise to allow in a slope."""
    p = problem.precision
    return p.eps / 2 * jnp.maximum(tol / p.tol, 1) * _NOISE_GROWTH ** short_steps.astype(tol.dtype)


def allowed_move(problem: Problem, point: Point, tol: Array, noise: Array) -> tuple[Vec, Array]:
    """How long each variable's own Newton step may be, and whether so little would meet g."""
    x, sizes = point.x, problem.sizes
    move = sizes.size(x) * (_MOVE * tol)
    if sizes.start is None:
        return move, jnp.asarray(True)
    own = abs(x) * (_MOVE * tol) + sizes.known_magnitude(x) * noise
    return v.minimum(move, own), (problem.rows.violation(point.g) <= abs(point.jac).mv(own)).all()


def unsettled(problem: Problem, point: Point, h: Vec, mu: Array, tol: Array, idle: Array) -> Vec:
    """The variables whose own Newton step is long, and whose slope is more than noise."""
    noise, descent = noise_after(problem, idle, tol), point.descent(mu)
    slopes = abs(point.grad) + problem.cost_size(point, mu)
    far = h * problem.sizes.size(point.x) * UNEXCUSED
    excused = v.maximum(v.minimum(slopes * noise, far), slopes * (4 * problem.precision.eps))
    long = abs(descent) > h * allowed_move(problem, point, tol, noise)[0] + excused
    # In the end noise excuses anything, except by way of multipliers that cancel.
    net = abs(point.grad) + abs(point.jac.rmv(mu))
    hidden = (
        (h > 0)
        & (abs(descent) > v.maximum(v.maximum(far, net * tol), slopes * problem.precision.noise))
        if mu.ndim
        else False
    )
    return long & problem.box.can_move(point.x, descent) & (hidden | (noise < tol))


def is_small(problem: Problem, point: Point, mu: Array, tol: Array) -> Array:
    """Whether the slopes bound the reduction, whatever the curvature, over moves as long as x."""
    x, descent, box = point.x, point.descent(mu), problem.box
    length = v.where(box.free(x), problem.sizes.magnitude(x), problem.typical(point))
    reach = v.minimum(box.room(x, descent), length)
    bound = v.where(box.can_move(x, descent), abs(descent) * reach, 0).sum()
    return bound <= _BY_SLOPES * tol * jnp.abs(point.f)


def negligible(
    problem: Problem, point: Point, h: Vec, mu: Array, tol: Array, error: Array
) -> Array:
    """The reduction that counts as none: a part of f, and what rounding and an error in x cost."""
    p, free = problem.precision, problem.box.free(point.x)
    size = v.where(free, problem.sizes.known_magnitude(point.x), 0)
    blur = size * jnp.maximum(p.noise, error / _MOVE)
    by_slopes = v.dot(problem.slope_size(point, mu), size) * p.eps
    return _BY_STEP * tol * jnp.abs(point.f) + (h * blur * blur).sum() / 2 + by_slopes
