"""The one test for `INFEASIBLE`: a proof, by Farkas's lemma, that the rows cannot all hold."""

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.vec import Vec
from .._nlp import Point, Problem
from .._solution import Status
from . import multipliers
from .best import Record

# A row with less than this part of the largest weight is no part of a conflict.
_TRACE = 1e-4
# The rows' slopes in a variable cancel, fully or roughly, if they sum to these parts of their size.
_CANCELLED, _ROUGHLY = 1e-5, 1e-2
# Such a variable is taken to move by at most so many times its size.
_REACH, _FAR_REACH = 1e3, 1e6
# A violation is at rest if no move can remove this part of it.
_AT_REST = 1e-2


def at_fault(problem: Problem, weights: Array, row_scale: Array) -> Array:
    """The weights without their traces, and without those that have the wrong sign."""
    weights = jnp.where(problem.rows.equality, weights, jnp.maximum(weights, 0))
    worth = jnp.abs(weights) * row_scale
    return jnp.where(worth > _TRACE * worth.max(), weights, 0)


def is_proven(
    problem: Problem, point: Point, weights: Array, at_rest: Array | bool = False
) -> Array:
    """Whether no move can lower weights . g to zero, by the slopes at this point.

    Slopes cancel only to the accuracy of the weights. Where steps that lessen the violation have
    come to rest, curved rows need only conflict nearby.
    """
    p, row_scale = problem.precision, problem.row_scale(point)
    weights = at_fault(problem, weights, row_scale)
    cost, gross = point.jac.rmv(weights), abs(point.jac).rmv(jnp.abs(weights))
    room = problem.box.room(point.x, -cost)
    size = problem.sizes.magnitude(point.x) + problem.typical(point)
    if not problem.structure.linear:  # beside a pole, a variable's size says nothing of its range
        size += abs(point.x - problem.start) / _REACH + p.tol
    near, far = (v.minimum(room, size * reach) for reach in (_REACH, _FAR_REACH))
    allowed = max(p.tol, problem.rounding) * (jnp.abs(weights) * row_scale).sum()
    owed = (weights * point.beyond_rounding().g).sum() - allowed

    def relief(room: Vec) -> Array:
        return v.where(abs(cost) > 0, abs(cost) * room, 0).sum()

    uncancelled = abs(cost) > _ROUGHLY * gross
    room = v.where(uncancelled, room, far)
    anywhere = relief(v.where(abs(cost) > _CANCELLED * gross, room, near))
    if problem.structure.linear:
        return point.finite & (anywhere < owed)
    # A curved row need not be convex, so its slopes speak only for the points nearby.
    nearby = at_rest & (relief(v.where(uncancelled, far, near)) < owed / 2)
    return point.finite & (nearby | (anywhere < owed * _AT_REST))


def reported(problem: Problem, best: Record, weights: Array, status: Array, tol: Array) -> Array:
    """The multipliers. If the rows conflict, the weights of the proof, with the largest worth 1."""
    assert best.scale is not None
    weights = at_fault(problem, weights, best.scale)
    weights /= jnp.maximum((jnp.abs(weights) * best.scale).max(), problem.precision.tiny)
    proven = (status == Status.INFEASIBLE) & (weights != 0).any()
    return jnp.where(proven, weights, multipliers.reported(problem, best, status, tol))
