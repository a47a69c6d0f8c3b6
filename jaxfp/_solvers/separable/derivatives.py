"""The derivatives of each variable's own terms in f and g, up to the fourth."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vec as v
from ..._arrays.control import unhoisted
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem, Shape, Slopes
from ..._resizing.formula import shape_from_derivatives, shape_from_slope


class Derivatives:
    """Traced once. Each use compiles only the derivatives that it reads.

    `true` is a flag from the loop's state, without which XLA would store each function of the data.
    """

    def __init__(self, problem: Problem, slopes: Slopes) -> None:
        self._order = 2 if problem.structure.quadratic else 4
        try:
            self._chain = _traced(slopes, problem.start, self._order - 1)
        except (NotImplementedError, TypeError, ValueError):  # JAX has no rule for so many
            self._order, self._chain = 2, _traced(slopes, problem.start, 1)
        # Slopes that are constant are often the user's own arrays, and then take no memory.
        # The barrier keeps XLA from summing them at compile time, which is slow.
        slopes_at_start = self._chain(problem.start, jnp.asarray(True))[1][0]
        self._grad, self._jac = map(lax.optimization_barrier, slopes_at_start)

    def passes(self, evaluations: Array) -> Array:
        """Beyond the gradient: one at each point, and three for the shape of each step."""
        return evaluations + (3 * (evaluations - 1) if self._order > 2 else 0)

    def second(self, problem: Problem, x: Vec, true: Array) -> tuple[Point, Curvature]:
        structure = problem.structure
        (f, g), ((grad, jac), (of_f, of_g), *_) = self._chain(x, true)
        grad = self._grad if structure.linear_objective else grad
        jac = self._jac if structure.linear and not structure.uniform else jac
        point = problem.point(x, f, g, grad, jac)
        if not structure.quadratic:
            of_f, of_g = _finite(problem, x, point.grad, of_f), _finite(problem, x, point.jac, of_g)
        if structure.linear_objective:
            of_f = v.lift(lambda a: jnp.zeros((), a.dtype))(x)
        return point, Curvature(of_f, None if structure.linear else of_g, None)

    def shape(
        self, problem: Problem, point: Point, curvature: Curvature, x: Vec, mu: Array, true: Array
    ) -> Shape | None:
        """How the curvature of the Lagrangian varies."""
        if self._order == 2:
            return None
        (f3, g3), (f4, g4) = self._chain(x, true)[1][2:]
        f2, g2, _ = curvature
        higher, steep = (f2, f3, f4), (point.grad, f2)
        if g2 is not None:
            # Without a multiplier yet, each variable's own return weighs g.
            idle, unit = (
                (mu == 0).all(),
                jnp.ones_like(mu) if point.scale is None else 1 / point.scale,
            )
            own = abs(point.grad / abs(point.jac).rmv(unit)).or_zero()
            weight, mu = v.where(idle & (own > 0), own, 1), jnp.where(idle, unit, mu)
            higher = (f2 + g2.rmv(mu) * weight, f3 + g3.rmv(mu) * weight, f4 + g4.rmv(mu) * weight)
            in_g, unit = v.isfinite(f4), mu / abs(mu).max()
            steep = v.where(in_g, point.jac.rmv(unit), point.grad), v.where(in_g, g2.rmv(unit), f2)
        # Where the higher derivatives overflow, the term's first two give its shape.
        usual, other = (
            shape_from_derivatives(x, *higher),
            shape_from_slope(x - problem.box.lower, *steep),
        )
        known = v.isfinite(higher[2])
        return Shape(v.where(known, usual.p, other.p), v.where(known, usual.decay, other.decay))


def _finite(problem: Problem, x: Vec, slope: Vec, h: Vec) -> Vec:
    """Where h overflows, a logarithm's stands for it. On a bound that is none."""
    box = problem.box
    gap = v.minimum(v.minimum(x - box.lower, box.upper - x), problem.sizes.magnitude(x))
    guess = v.minimum(abs(slope) / gap, problem.precision.largest / 16)
    return v.where(v.isfinite(h), h, v.where(box.free(x), guess, 0))


def _traced(slopes: Slopes, x: Vec, passes: int) -> Any:
    chain = jax.jit(functools.partial(_chain, slopes, passes))
    chain.trace(x, jnp.asarray(True))
    return chain


def _chain(slopes: Slopes, passes: int, x: Vec, true: Array) -> tuple[Any, list[tuple[Vec, Vec]]]:
    """(f, g), their gradients, and so many further derivatives of each.

    Each slope depends on its own variable, so its derivative along ones is the next derivative.
    """
    ones = unhoisted(true, v.full_like(x, 1))

    def highest(x: Vec, passes: int) -> tuple[Any, Any]:
        if passes == 0:
            gradients, values = slopes(x, true=true)
            return gradients, (values, [])
        below, top, (values, rest) = jax.jvp(
            lambda x: highest(x, passes - 1), (x,), (ones,), has_aux=True
        )
        return top, (values, [*rest, below])

    top, (values, rest) = highest(x, passes)
    return values, [*rest, top]
