"""Paige and Saunders' MINRES, for a symmetric matrix that may be indefinite and singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import loop
from .._arrays.vec import Vec


class Iterate(NamedTuple):
    x: Vec
    residual: Vec
    basis: tuple[Vec, Vec]  # Lanczos's last two vectors
    directions: tuple[Vec, Vec]
    coupling: Array  # of those two vectors
    rotation: tuple[Array, Array]  # the cosine and the sine of the last Givens rotation
    column: tuple[Array, Array]  # what the rotations have made of the next column
    norm: Array  # of the residual
    ended: Array  # the residual lies in the null space, so x solves by least squares
    steps: Array


def solve(
    apply: Callable[[Vec], Vec],
    rhs: Vec,
    running: Callable[[Iterate], Array],
    is_null: Callable[[Iterate, Array], Array],
) -> Iterate:
    """`is_null` is also given |A r| / |r|, for the residual r."""

    def improve(s: Iterate) -> Iterate:
        (before, here), (cos, sin) = s.basis, s.rotation
        bent = apply(here) - before * s.coupling
        diagonal = v.dot(here, bent)
        bent = bent - here * diagonal
        coupling = jnp.sqrt(v.dot(bent, bent))
        after = bent * jnp.where(coupling > 0, 1 / coupling, 0)

        above, pivot = cos * s.column[1] + sin * diagonal, sin * s.column[1] - cos * diagonal
        column, length = (sin * coupling, -cos * coupling), jnp.hypot(pivot, coupling)
        ended = is_null(s, jnp.hypot(pivot, column[1])) | (length == 0)
        cos, sin = jnp.where(ended, 0, pivot / length), jnp.where(ended, 1, coupling / length)
        direction = here - s.directions[0] * s.column[0] - s.directions[1] * above
        direction *= jnp.where(ended, 0, 1 / length)
        return Iterate(
            s.x + direction * (cos * s.norm),
            s.residual * (sin * sin) - after * (s.norm * sin * cos),
            (here, after),
            (s.directions[1], direction),
            coupling,
            (cos, sin),
            column,
            s.norm * sin,
            ended,
            s.steps + 1,
        )

    norm, zeros = jnp.sqrt(v.dot(rhs, rhs)), v.full_like(rhs, 0)
    zero, basis = jnp.zeros_like(norm), (zeros, rhs * jnp.where(norm > 0, 1 / norm, 0))
    start = Iterate(
        zeros, rhs, basis, (zeros, zeros), zero, (zero - 1, zero), (zero, zero), norm,
        jnp.asarray(False), jnp.int32(0),
    )  # fmt: skip
    return loop(lambda s: ~s.ended & running(s), improve, start, norm > 0)
