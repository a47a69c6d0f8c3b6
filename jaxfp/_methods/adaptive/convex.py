"""With several rows, the model is made strictly convex for all multipliers, so that its dual
function is smooth and concave.

A row keeps its own curvature only where that is positive and the row is an inequality. The rest
joins f's, at the last multipliers, as in sequential quadratic programming. A variable that is
then linear or concave gets a proximal term, which fades as the steps go by.
"""

import jax.numpy as jnp
from jax import Array

from ..._arrays import rows
from ..._arrays import vec as v
from ..._nlp import Curvature, Problem, Shape
from .source import Review

# The proximal term starts at slope / length, and falls by this factor at each step.
_FADE = 0.1
# A variable counts as linear if its curvature is this far below the proximal term.
_LINEAR = 1e-3
# Rows that may come to bind count for at most this many times a variable's present slopes.
_LIKELY = 1e3


def convexified(problem: Problem, curvature: Curvature, review: Review, steps: Array) -> Curvature:
    point, mu, (of_f, of_g, shape) = review.point, review.mu, curvature
    total = curvature.at(mu)
    if of_g is not None:
        own = rows.scaled(v.maximum(of_g, 0), jnp.asarray(~problem.equality, mu.dtype))
        of_f = of_f + rows.combine(of_g - own, mu)

    least = problem.precision.eps**0.5
    weight = jnp.maximum(_FADE ** steps.astype(mu.dtype), least)
    slopes = problem.slope_size(point, jnp.where(review.first, 0, mu))
    linear = ~(total * review.length > jnp.maximum(_LINEAR * weight, least) * slopes)
    likely = problem.slope_size(point, jnp.abs(mu) + jnp.abs(review.scale) / len(mu))
    # A row whose variables are all but empty has a huge mean return, which would pin them.
    proximal = v.where(slopes > 0, v.minimum(likely, slopes * _LIKELY), likely) / review.length
    if of_g is not None:
        folded = linear | (of_f < 0)
        of_g = v.where(folded, 0, own)
        # The rounding of f's slope is its curvature, should all of a variable's rows fall idle.
        of_f = v.where(folded, total, v.maximum(of_f, problem.precision.eps * proximal))
    if shape is not None:
        shape = Shape(*(v.where(linear, 0, a) for a in shape))
    return Curvature(v.where(linear, proximal * weight, of_f), of_g, shape)
