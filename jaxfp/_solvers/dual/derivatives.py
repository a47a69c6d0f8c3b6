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
from ..._nlp import Curvature, Logistic, Point, Problem, Shape, Slopes, SparseRows
from ..._nlp.problem import one_number
from ..._resizing import formula
from ..._tracing import linear
from ..._tracing.fusion import fusible

# The weight of an idle sparse row in the shape of a variable, relative to its return.
_TRACE = 1e-3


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
        flags = trues(count >= 0, count)
        (f, g), first, second = self._chain(x, next(flags))[0], next(flags), next(flags)
        (grad, jac), (of_f, of_g) = self._of_order(1, x, first), self._of_order(2, x, second)
        # Constant slopes are used as they are, which saves their copies.
        if problem.structure.linear_objective:
            grad, of_f = self._grad, v.lift(lambda a: jnp.zeros((), a.dtype))(x)
        else:
            grad, of_f = _stored(problem, problem.box.significant(x, grad), of_f, first, second)
        if problem.structure.linear:
            jac, curvature = self._jac, Curvature(of_f, None, None)
        else:
            jac, of_g = self._of_rows(problem, jac.without(problem.box.fixed), of_g, first, second)
            curvature = Curvature(of_f, of_g, None)
        return problem.rows.point(problem.sizes, x, f, g, grad, jac), curvature

    def shape(
        self, problem: Problem, point: Point, h: Curvature, mu: Array, flags: Iterator[Array]
    ) -> Shape | Logistic | None:
        """How the curvature of the Lagrangian varies."""
        if self._order == 2:
            return None

        def with_order(order: int, true: Array) -> tuple[Point, Curvature, Curvature]:
            of_f, of_g = self._of_order(order, point.x, true)
            return *unhoisted(true, (point, h)), Curvature(of_f, h.of_g and of_g, None)

        at, second, third = with_order(3, true := next(flags))
        terms = self._of_lagrangian(at, second, mu), self._of_lagrangian(at, third, mu)
        decay = materialised(true, formula.decay_of(*terms))
        at, second, fourth = with_order(4, true := next(flags))
        terms = self._of_lagrangian(at, second, mu), self._of_lagrangian(at, fourth, mu)
        p = formula.p_of(at.x, decay, *terms)
        if not problem.structure.logistic:
            return Shape(materialised(true, p), decay)
        gaps = at.x - problem.box.lower, problem.box.upper - at.x
        return formula.with_logistic(Shape(p, decay), *gaps, *terms)

    def _of_order(self, order: int, x: Vec, true: Array) -> tuple[Vec, Vec]:
        return self._chain(unhoisted(true, x), true)[1][order - 1]

    def _of_rows(self, problem: Problem, *derivatives: Any) -> tuple[Vec, Vec]:
        return _stored(problem, *derivatives)

    def _of_lagrangian(self, point: Point, terms: Curvature, mu: Array) -> Vec:
        """Without a multiplier yet, each variable's own return weighs g."""
        if terms.of_g is None:
            return terms.of_f
        weights = _row_weights(point, mu)
        own = v.where((mu == 0).all(), _own_return(point, weights), 1)
        return terms.of_f + terms.of_g.rmv(weights) * own


class ByProducts(Derivatives):
    """For sparse rows. The chain gives f's derivatives, and each of g's is a `LinearOperator`."""

    def __init__(self, problem: Problem, slopes: Slopes) -> None:
        self._slopes, self._rows = slopes, problem.blank_rows()
        super().__init__(problem, lambda x: slopes(x, jnp.ones_like(self._rows)))
        self._linear = problem.structure.linear
        self._jac = self._of_g(1, problem.start)

    def second(self, problem: Problem, x: Vec, count: Array) -> tuple[Point, Curvature]:
        """A curved term such as exp(-x) has a size at x = 0 too, and its row has that rounding."""
        point, curvature = super().second(problem, x, count)
        if curvature.of_g is None:
            return point, curvature
        p, scale, jac, of_g = problem.precision, problem.row_scale(point), point.jac, curvature.of_g
        unit = jnp.where(of_g.largest() > 0, 1 / scale, 0)
        bend = (abs(jac).rmv(unit) / abs(of_g).rmv(unit)).or_zero()
        most = v.maximum(abs(problem.start), 1) * (p.tol / p.noise / 3)
        hidden = v.maximum(v.minimum(bend, most) - problem.sizes.magnitude(x), 0)
        scale += jnp.minimum(jac.abs_mv(hidden), of_g.abs_mv(hidden * hidden))
        return point._replace(scale=scale), curvature

    def _of_order(self, order: int, x: Vec, true: Array) -> tuple[Vec, Vec]:
        of_f, _ = super()._of_order(order, x, true)
        return of_f, self._jac if self._linear else self._of_g(order, x)

    def _of_g(self, order: int, x: Vec) -> Vec:
        def pull(weights: Array) -> Vec:
            return _chain(lambda x: self._slopes(x, weights), order - 1, x)[1][-1][1]

        return (linear.jacobian if order == 1 else linear.curvatures)(pull, x, self._rows)

    def _of_rows(self, problem: Problem, *derivatives: Any) -> tuple[Vec, Vec]:
        return derivatives[0], derivatives[1]

    def _of_lagrangian(self, point: Point, terms: Curvature, mu: Array) -> Vec:
        """With a trace of every row, for the variables whose own rows are all idle."""
        if terms.of_g is None:
            return terms.of_f
        unit, part = _row_weights(point, mu * 0), jnp.where((mu == 0).all(), 1, _TRACE)
        return terms.at(mu) + terms.of_g.rmv(unit) * _own_return(point, unit) * part


def of(problem: Problem, slopes: Slopes) -> Derivatives:
    return (ByProducts if isinstance(problem.rows, SparseRows) else Derivatives)(problem, slopes)


def _stored(problem: Problem, slope: Vec, h: Vec, *flags: Array) -> tuple[Vec, Vec]:
    """A slope and its derivative. Those of a quadratic are cheaper to compute again."""
    if problem.structure.quadratic:
        return slope, h
    return materialised(flags[0], slope), materialised(flags[1], h.or_zero())


def _row_weights(point: Point, mu: Array) -> Array:
    unit = jnp.ones_like(mu) if point.scale is None else 1 / point.scale
    return jnp.where((mu == 0).all(), unit, mu)


def _own_return(point: Point, weights: Array) -> Vec:
    own = abs(point.grad / abs(point.jac).rmv(weights)).or_zero()
    return v.where(own > 0, own, 1)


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
