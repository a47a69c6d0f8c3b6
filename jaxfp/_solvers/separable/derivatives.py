"""The derivatives of each variable's own terms in f and g, up to the fourth."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vec as v
from ..._arrays.control import materialised, trues, unhoisted
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem, Shape, Slopes
from ..._nlp.problem import one_number
from ..._resizing import formula
from ..._tracing.fusion import fusible


class Derivatives:
    """Traced once. Each use compiles only the derivatives that it reads, each as one pass."""

    def __init__(self, problem: Problem, slopes: Slopes) -> None:
        self._order = 2 if problem.structure.quadratic else 4
        try:
            self._chain = fusible(functools.partial(_chain, slopes, self._order - 1), problem.start)
        except (NotImplementedError, TypeError, ValueError):  # JAX has no rule for so many
            self._order = 2
            self._chain = fusible(functools.partial(_chain, slopes, 1), problem.start)
        # Slopes that are constant are often the user's own arrays, and then take no memory.
        # The barrier keeps XLA from summing them at compile time, which is slow.
        slopes_at_start = self._chain(problem.start, jnp.asarray(True))[1][0]
        self._grad, self._jac = map(lax.optimization_barrier, slopes_at_start)
        if problem.structure.uniform:
            self._jac = one_number(slopes_at_start[1])

    def passes(self, evaluations: Array) -> Array:
        """Beyond the gradient: one at each point, and three for the shape of each step."""
        return evaluations + (3 * (evaluations - 1) if self._order > 2 else 0)

    def second(self, problem: Problem, x: Vec, count: Array) -> tuple[Point, Curvature]:
        """`count` is any count from the loop's state."""
        structure, box, flags = problem.structure, problem.box, trues(count >= 0, count)
        (f, g), first, second = self._chain(x, next(flags))[0], next(flags), next(flags)
        of_g: Vec | None
        (grad, jac), (of_f, of_g) = self._of_order(1, x, first), self._of_order(2, x, second)
        # Constant slopes are used as they are, which saves their copies.
        if structure.linear_objective:
            grad, of_f = self._grad, v.lift(lambda a: jnp.zeros((), a.dtype))(x)
        else:
            grad = box.significant(x, grad)
        if structure.linear:
            jac, of_g = self._jac, None
        else:
            jac = materialised(first, v.where(box.fixed, 0, jac))
        if not structure.quadratic:
            if not structure.linear_objective:
                grad = materialised(first, grad)
                of_f = materialised(second, _finite(problem, x, grad, of_f))
            of_g = of_g and materialised(second, _finite(problem, x, jac, of_g))
        return problem.rows.point(problem.sizes, x, f, g, grad, jac), Curvature(of_f, of_g, None)

    def shape(
        self, problem: Problem, point: Point, h: Curvature, mu: Array, flags: Iterator[Array]
    ) -> Shape | None:
        """How the curvature of the Lagrangian varies."""
        if self._order == 2:
            return None

        def with_order(order: int, true: Array) -> tuple[Point, Curvature, Curvature]:
            of_f, of_g = self._of_order(order, point.x, true)
            return *unhoisted(true, (point, h)), Curvature(of_f, h.of_g and of_g, None)

        at, second, third = with_order(3, true := next(flags))
        terms = _of_lagrangian(at, second, mu), _of_lagrangian(at, third, mu)
        steepest = _steepest(at, second, mu, v.isfinite(third.of_f))
        decay = materialised(true, formula.decay_of(at.x - problem.box.lower, *terms, steepest))

        at, second, fourth = with_order(4, true := next(flags))
        terms = _of_lagrangian(at, second, mu), _of_lagrangian(at, fourth, mu)
        p = formula.p_of(at.x, at.x - problem.box.lower, decay, *terms)
        return Shape(materialised(true, p), decay)

    def _of_order(self, order: int, x: Vec, true: Array) -> tuple[Vec, Vec]:
        return self._chain(unhoisted(true, x), true)[1][order - 1]


def _row_weights(point: Point, mu: Array) -> Array:
    unit = jnp.ones_like(mu) if point.scale is None else 1 / point.scale
    return jnp.where((mu == 0).all(), unit, mu)


def _of_lagrangian(point: Point, terms: Curvature, mu: Array) -> Vec:
    """Without a multiplier yet, each variable's own return weighs g."""
    if terms.of_g is None:
        return terms.of_f
    weights = _row_weights(point, mu)
    own = abs(point.grad / abs(point.jac).rmv(weights)).or_zero()
    return terms.of_f + terms.of_g.rmv(weights) * v.where((mu == 0).all() & (own > 0), own, 1)


def _steepest(point: Point, curvature: Curvature, mu: Array, in_g: Vec) -> tuple[Vec, Vec]:
    """The slope and the curvature of f, or of g where `in_g` holds."""
    if curvature.of_g is None:
        return point.grad, curvature.of_f
    unit = _row_weights(point, mu)
    unit /= abs(unit).max()
    slope = v.where(in_g, point.jac.rmv(unit), point.grad)
    return slope, v.where(in_g, curvature.of_g.rmv(unit), curvature.of_f)


def _finite(problem: Problem, x: Vec, slope: Vec, h: Vec) -> Vec:
    """Where h overflows, a logarithm's stands for it. On a bound that is none."""
    box = problem.box
    gap = v.minimum(v.minimum(x - box.lower, box.upper - x), problem.sizes.magnitude(x))
    guess = v.minimum(abs(slope) / gap, problem.precision.largest / 16)
    return v.where(v.isfinite(h), h, v.where(box.free(x), guess, 0))


def _chain(slopes: Slopes, passes: int, x: Vec) -> tuple[Any, list[tuple[Vec, Vec]]]:
    """(f, g), their gradients, and so many further derivatives of each.

    Each slope depends on its own variable, so its derivative along ones is the next derivative.
    """
    ones = v.full_like(x, 1)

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
