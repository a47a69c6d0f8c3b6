"""The multipliers to test a point with, and those to report."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.control import loop
from .._arrays.vec import Vec
from .._nlp import Curvature, Point, Problem
from .._solution import Status
from .best import Record
from .kkt import own_move, resolution


def return_range(
    problem: Problem, point: Point, curvature: Curvature | None, tol: Array | float
) -> tuple[Array, Array]:
    """The least and the most that the multiplier of one row can be.

    It is at least the return of any variable that could take more of the resource, and at most
    that of any variable that could give some back.
    """
    h = v.full_like(point.x, 0) if curvature is None else abs(curvature.of_f)
    change = resolution(problem, point, h) * tol
    if problem.sizes.start is not None:
        change = v.minimum(change, own_move(problem, point.x, tol))
    low, high = _returns(point, curvature, change * 0.5)
    least = v.where(problem.box.can_move(point.x, point.jac), low, -jnp.inf).max()
    most = v.where(problem.box.can_move(point.x, -point.jac), high, jnp.inf).min()
    return least, most


def within(problem: Problem, least: Array, most: Array) -> Array:
    """The multiplier that suits a range best: the worth of one more unit."""
    mu, unknown = jnp.where(least > most, least / 2 + most / 2, least), problem.precision.largest
    mu = jnp.where(mu <= -unknown, most, mu) if problem.rows.equality else jnp.maximum(mu, 0)
    return jnp.where(jnp.abs(mu) < unknown, mu, 0)


def _returns(point: Point, curvature: Curvature | None, change: Vec) -> tuple[Vec, Vec]:
    """The least and the most that each return can be, within a change in its variable."""
    fall, use = -point.grad * v.sign(point.jac), abs(point.jac)
    uncertainty = 0.0 if curvature is None else abs(curvature.of_f) * change
    low, high = fall - uncertainty, fall + uncertainty
    if curvature is None or curvature.of_g is None:
        return low / use, high / use
    uncertainty = abs(curvature.of_g) * change
    low, high = low / (use + uncertainty * v.sign(low)), high / (use - uncertainty * v.sign(high))
    unknown = jnp.finfo(use.dtype).max  # not infinite, which would say that none can move
    return v.where(uncertainty < use, low, -unknown), v.where(uncertainty < use, high, unknown)


def significant(
    problem: Problem, point: Point, curvature: Curvature | None, mu: Array, tol: Array | float
) -> Array:
    """Zero for each multiplier that shows neither in f nor beside any of its slopes.

    Such a remnant of rounding would unbalance the variables that f does not depend on. So would
    the loss of one that offsets a significant multiplier in such a variable.
    """
    own = abs(point.grad)
    if curvature is not None:
        own = own + abs(curvature.of_f) * resolution(problem, point, abs(curvature.of_f))
    worth = v.dot(own, problem.sizes.magnitude(point.x))

    def beside(slopes: Vec) -> Array:
        return (point.jac * v.where(slopes > 0, 1 / slopes, 0)).largest()

    def kept(share: Array) -> Array:
        return jnp.where(jnp.abs(mu) * share < tol / 8, 0, mu)

    def widened(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        cost = v.where(own > 0, 0, abs(point.jac).rmv(jnp.abs(old)))
        new = jnp.where(old == 0, kept(beside(cost)), old)
        return new, ((old == 0) & (new != 0)).any()

    first = kept(
        jnp.maximum(beside(own), jnp.where(worth > 0, problem.row_scale(point) / worth, 0))
    )
    dropped = ((first == 0) & (mu != 0)).any()
    return loop(lambda s: s[1], widened, (first, dropped), dropped)[0]


def without_slack(problem: Problem, best: Record, status: Array, tol: Array) -> Array:
    """The multipliers, with zero for each row that a failed solve left far from binding."""
    slack = best.scaled_g < -(jnp.maximum(tol, problem.precision.tol) ** 0.5)
    slack &= (status != Status.SUCCESS) & np.logical_not(problem.rows.equality)
    return jnp.where(slack, 0, best.multiplier)


def reported(problem: Problem, best: Record, status: Array, tol: Array) -> Array:
    """Of several rows. If they cannot all hold, it is nonzero for those at fault."""
    assert best.scale is not None
    # The penalty is finite, so f leaves a trace of violation in rows that are not at fault.
    gap = problem.rows.violation(best.g) / best.scale
    blamed = gap * problem.precision.steep > 10 * gap.max()
    conflict = jnp.where(blamed, jnp.sign(best.g) * gap / best.scale, 0)
    mu = without_slack(problem, best, status, tol)
    return jnp.where(status == Status.INFEASIBLE, conflict, mu)
