"""With several rows, the model is made strictly convex for all multipliers, so that its dual
function is smooth and concave.

A variable keeps its curvature in the inequalities if that is positive in all of them, even while
they are idle, or it could run into a pole. The rest joins f's, at the last multipliers, as in
sequential quadratic programming. A variable that is then linear or concave gets a proximal term,
which fades as the steps go by.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.vec import Vec
from .._nlp import Curvature, Logistic, Point, Problem, Shape

# The proximal term starts at slope / length, and falls by this factor at each step.
FADE = 0.1
# A variable counts as linear if its curvature is this far below the proximal term.
_LINEAR = 1e-3
# A variable that only its rows curve takes this part of that term, in case they fall idle. That
# costs iterations, and is needed only if their curvature is fitted, or they are very many.
_BESIDE_ROWS = 0.1


class Proximal(NamedTuple):
    usual: Vec  # each variable's slope over its length
    weight: Array  # the part of that which the term is
    beside_rows: float = _BESIDE_ROWS

    @classmethod
    def of_dense_rows(
        cls, problem: Problem, point: Point, mu: Array, scale: Array, length: Vec, steps: Array
    ) -> "Proximal":
        """After so many steps, for rows that each have the mean return `scale`."""
        usual = problem.slope_size(point, jnp.abs(mu) + jnp.abs(scale) / len(mu)) / length
        faded = FADE ** steps.astype(problem.start.dtype)
        return cls(usual, jnp.maximum(faded, problem.precision.eps**0.5))


def convexified(
    problem: Problem, point: Point, curvature: Curvature, mu: Array, term: Proximal
) -> Curvature:
    p, (of_f, of_g, shape), total = problem.precision, curvature, curvature.at(mu)
    usual, weight, beside_rows = term
    linear, proximal = ~(total > jnp.maximum(_LINEAR * weight, p.eps**0.5) * usual), usual * weight
    folded = v.where(linear, proximal, total)
    if of_g is None:
        return Curvature(folded, None, _without(shape, linear))
    equality, unit = problem.rows.equality, 1 / problem.row_scale(point)
    own = of_g.scaled(jnp.asarray(np.logical_not(equality), mu.dtype))
    of_f = of_f + of_g.rmv(jnp.where(equality, mu, 0))
    kept = (own.rmv(unit) > abs(own).rmv(unit) * (1 - p.noise)) & (of_f >= 0)
    least = v.where(linear, proximal, v.maximum(proximal * beside_rows, usual * p.eps))
    of_f = v.where(of_f > _LINEAR * proximal, of_f, v.maximum(of_f, least))
    return Curvature(
        v.where(kept, of_f, folded), own.without(~kept), _without(shape, linear & ~kept)
    )


def with_ties(problem: Problem, point: Point, curvature: Curvature, mu: Array, length: Vec) -> Vec:
    """f's gradient, shifted so that linear variables whose ties only rounding broke tie again.

    Along curved rows they would drift for ever, and upset the others. Along linear ones they soon
    reach a vertex, and the shift would only slow that.
    """
    if problem.structure.linear or not problem.rounding:
        return point.grad
    descent, slopes = point.descent(mu), problem.slope_size(point, mu)
    linear = abs(curvature.at(mu)) * length < _LINEAR * slopes
    return point.grad + v.where(linear & (abs(descent) < problem.rounding * slopes), descent, 0)


def _without(shape: Shape | Logistic | None, linear: Vec) -> Shape | Logistic | None:
    return None if shape is None else type(shape)(*(v.where(linear, 0, a) for a in shape))
