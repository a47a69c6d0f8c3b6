"""Conjugate gradients along linear constraints, without forming a matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import loop
from .._arrays.vec import Vec


class Iterate(NamedTuple):
    x: Vec
    residual: Vec  # rhs - A x, in full
    direction: Vec
    energy: Array  # the squared norm of the residual's part along the constraint
    curvature: Array  # along the last direction
    value: Array  # x . A x / 2 - rhs . x
    first_value: Array  # at the start
    steps: Array


def next_direction(descent: Vec, direction: Vec, energy: Array) -> tuple[Vec, Array]:
    """By Fletcher and Reeves's formula. `energy` is the squared norm of the last descent."""
    new = v.dot(descent, descent)
    return descent + direction * (new / energy), new


def conjugate_gradients(
    apply: Callable[[Vec], Vec],
    rhs: Vec,
    start: Vec,
    project: Callable[[Vec], Vec],
    running: Callable[[Iterate], Array],
    active: Array,
    reach: Vec | None = None,
) -> Iterate:
    """Minimise x . A x / 2 - rhs . x from `start`, moving only in the range of `project`.

    The first trip goes to `start`, so that the program holds the product with A once. No step
    moves an entry by more than its `reach`. One that would, or that meets negative curvature,
    goes just so far and reports no positive curvature (Steihaug, 1983).
    """

    def improve(s: Iterate) -> Iterate:
        bent, first = apply(s.direction), s.steps == 0
        curvature = (s.direction * bent).sum()
        step = jnp.where(first, 1, s.energy / jnp.where(curvature == 0, jnp.nan, curvature))
        reported = curvature
        if reach is not None:
            longest = 1 / (abs(s.direction) / reach).or_zero().max()
            cut = ~first & ~((step > 0) & (step < longest))
            step = jnp.where(cut, longest, step)
            reported = jnp.where(cut, jnp.minimum(curvature, 0), curvature)
        residual = s.residual - bent * step
        last = jnp.where(first, jnp.inf, s.energy)  # the way to `start` is no direction to keep
        direction, energy = next_direction(project(residual), s.direction, last)
        value = s.value + jnp.where(first, curvature / 2, step * (step * curvature / 2 - s.energy))
        x, first_value = s.x + s.direction * step, jnp.where(first, value, s.first_value)
        return Iterate(x, residual, direction, energy, reported, value, first_value, s.steps + 1)

    value = -(rhs * start).sum()
    zero = jnp.zeros_like(value)
    state = Iterate(v.full_like(rhs, 0), rhs, start, zero, zero, value, value, zero)
    return loop(lambda s: active & ((s.steps == 0) | running(s)), improve, state, active)
