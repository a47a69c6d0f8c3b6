"""Rows that conflict only because their data were rounded to float32.

The two margins of a table, say, no longer add up to the same total. No point then meets the rows,
and their multipliers grow without limit. So once the steps have done all that they can, what is
left of each violation is taken off its row, and the solve starts anew with rows that agree.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arrays.vec import Vec
from .._nlp import Point, Problem, Slopes
from .._nlp.rows import cancellation
from .kkt import Verdict

# A row may be shifted by so many rounding units of its scale.
_ROUNDINGS = 30.0


def data_noise(problem: Problem) -> float:
    return _ROUNDINGS * problem.rounding


def blank(problem: Problem) -> Array | None:
    """The shift of each row. None where the data are exact."""
    return problem.blank_rows() if problem.rounding else None


def shifted(slopes: Slopes, shift: Array | None) -> Slopes:
    def moved(x: Vec, *weights: Array) -> Any:
        gradients, (f, g) = slopes(x, *weights)
        return gradients, (f, g - shift)

    return slopes if shift is None else moved


def unshifted(g: Array, shift: Array | None) -> Array:
    return g if shift is None else g + shift


def absorbed(
    problem: Problem,
    point: Point,
    verdict: Verdict,
    shift: Array | None,
    last_g: Array,
    unmet: Array,
    active: Array,
) -> tuple[Array, Array | None]:
    """Whether to shift the rows now, and their shifts. `unmet` is said of the step from `last_g`."""
    if shift is None:
        return jnp.asarray(False), None
    p, rows, scale = problem.precision, problem.rows, problem.resource(point)
    now, before = ((rows.violation(g) / scale).max() for g in (point.g, last_g))
    # An inequality gets as much again, so that the rows leave room between them.
    new = shift + jnp.where(rows.equality, point.g, 2 * jnp.maximum(point.g, 0))
    stuck = unmet
    if shift.ndim:
        stuck |= cancellation(problem.box, problem.sizes, point, verdict.multiplier) > 1
    rested = (now > before / 2) | (verdict.residual <= p.tol)
    slight = (jnp.abs(new) <= data_noise(problem) * scale).all() & (now > 100 * p.noise)
    absorbs = active & point.finite & stuck & rested & slight
    return absorbs, jnp.where(absorbs, new, shift)
