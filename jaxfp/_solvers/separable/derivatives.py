"""The derivatives of each variable's own terms in f and g, up to the fourth."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem, Shape, Slopes
from ..._resizing.formula import shape_from_derivatives


class Derivatives:
    """Traced once. Each use compiles only the derivatives that it reads."""

    def __init__(self, problem: Problem, slopes: Slopes) -> None:
        self.passes = 1 if problem.structure.quadratic else 3  # beyond the gradient
        try:
            self._chain = _traced(slopes, problem.start, self.passes)
        except (NotImplementedError, TypeError, ValueError):  # JAX has no rule for so many
            self.passes, self._chain = 1, _traced(slopes, problem.start, 1)

    def second(self, problem: Problem, x: Vec, one: Array) -> tuple[Point, Curvature]:
        """`one` is 1, taken from the loop's state so that XLA hoists no products of data."""
        values, (first, (of_f, of_g), *_) = self._chain(x, one)
        point, box = problem.point(x, *values, *first), problem.box
        gap = v.minimum(v.minimum(x - box.lower, box.upper - x), problem.sizes.magnitude(x))

        def finite(h: Vec, slope: Vec) -> Vec:
            """Where h overflows, a logarithm's stands for it. On a bound that is none."""
            guess = abs(slope) / gap
            return v.where(
                v.isfinite(h),
                h,
                v.where(box.free(x), v.minimum(guess, problem.precision.largest / 16), 0),
            )

        if problem.structure.quadratic:
            return point, Curvature(of_f, None if problem.structure.linear else of_g, None)
        of_g = None if problem.structure.linear else finite(of_g, point.jac)
        return point, Curvature(finite(of_f, point.grad), of_g, None)

    def shape(
        self, problem: Problem, point: Point, curvature: Curvature, mu: Array, one: Array
    ) -> Shape | None:
        """How the curvature of the Lagrangian varies."""
        if self.passes == 1:
            return None
        higher = [(point.grad, point.jac), curvature[:2], *self._chain(point.x, one)[1][2:]]
        if problem.structure.linear:
            return shape_from_derivatives(point.x, *(of_f for of_f, _ in higher))
        # Without a multiplier yet, each variable's own return weighs g.
        idle, unit = (mu == 0).all(), jnp.ones_like(mu) if point.scale is None else 1 / point.scale
        own = abs(point.grad / abs(point.jac).rmv(unit)).or_zero()
        weight, mu = v.where(idle & (own > 0), own, 1), jnp.where(idle, unit, mu)
        return shape_from_derivatives(point.x, *(a + b.rmv(mu) * weight for a, b in higher))


def _traced(slopes: Slopes, x: Vec, passes: int) -> Any:
    chain = jax.jit(functools.partial(_chain, slopes, passes))
    chain.trace(x, jnp.ones((), x.dtype))
    return chain


def _chain(slopes: Slopes, passes: int, x: Vec, one: Array) -> tuple[Any, list[tuple[Vec, Vec]]]:
    """(f, g), their gradients, and so many further derivatives of each.

    Each slope depends on its own variable, so its derivative along ones is the next derivative.
    """
    ones = v.full_like(x, 1) * one

    def highest(x: Vec, passes: int) -> tuple[Any, Any]:
        if passes == 0:
            gradients, values = slopes(x)
            return gradients, (values, [])
        below, top, (values, rest) = jax.jvp(
            lambda x: highest(x, passes - 1), (x,), (ones,), has_aux=True
        )
        return top, (values, [*rest, below])

    top, (values, rest) = highest(x, passes)
    return values, [*rest, top]
