"""Forcing rows, such as a total of zero, which hold only with all their variables on a bound.

Where f's slope is infinite on that bound, as that of x log x is, no multiplier could take the
variable there. So it is fixed before the solve, as the presolve of a linear program would do.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import when
from .._arrays.vec import Vec
from .._nlp import Box, Problem, Slopes

# A bound this many times further away than its variable's size stands in for none.
_FAR = 1e4
# A variable is forced if its size is this many times the move that its rows leave it.
_HELD = 1e5
# Slopes are compared at distances from the bound that grow by this factor.
_FURTHER = 64.0


def presolved(problem: Problem, slopes: Slopes) -> tuple[Problem, Slopes]:
    zeros, box, x = problem.blank_rows(), problem.box, problem.start
    if not (zeros.ndim and problem.structure.linear) or problem.structure.quadratic:
        return problem, slopes
    (_, jac), (_, g) = slopes(x)
    fall, rise, uncertainty = _range(problem, jac, x)
    down, up = (
        jnp.abs(g - fall) <= uncertainty,
        (jnp.abs(g + rise) <= uncertainty) & problem.rows.equality,
    )
    signs = jnp.where(uncertainty > 0, jnp.where(down, 1, jnp.where(up, -1, zeros)), 0)

    def forced(_: Vec) -> Vec:
        """1 for each variable that is forced up, and -1 for one that is forced down."""
        way = -v.sign(jac.rmv(signs))
        corner = _at_bounds(box, x, way)
        fall, rise, uncertainty = _range(problem, jac, corner)
        rounding = max(4 * problem.precision.eps, problem.rounding / 4) * jac.abs_mv(abs(corner))
        gap = slopes(corner, zeros)[1][1]
        holds = jnp.abs(gap) <= rounding
        holds &= jnp.where(signs > 0, fall, rise) <= uncertainty
        way = -v.sign(jac.rmv(jnp.where(holds, signs, 0)))
        # Rounding in a row's large terms may leave its small ones all the room that they need.
        slack = jnp.maximum(-signs * gap, problem.precision.tiny**0.5)
        size = v.maximum(abs(x), abs(corner))
        size = v.minimum(v.where(size > 0, size, 1), box.upper - box.lower)
        tightness = abs(jac).rmv(jnp.where(holds, abs(signs) / slack, 0))
        way = v.where(tightness * size > _HELD, way, 0)
        singular = _is_singular(problem, slopes, _at_bounds(box, x, way), way)
        return v.lift(lambda a: a.astype(jnp.int8))(v.where(singular, way, 0))

    way = when((signs != 0).any(), forced, v.full_like(x, 0, jnp.int8))
    box = Box(v.where(way > 0, box.upper, box.lower), v.where(way < 0, box.lower, box.upper))

    def beside(y: Vec, *weights: Array) -> Any:
        """f need not be defined on the bound itself."""
        (_, jac), (_, g) = slopes(y, *weights)
        inward = v.where(v.equal(way, 0), 0, problem.box.just_inside(start) - start)
        (grad, _), (f, _) = slopes(y + inward, zeros)
        return (grad, jac), (f, g)

    start = box.clip(x)
    return problem._replace(box=box, start=start), beside


def _at_bounds(box: Box, x: Vec, way: Vec) -> Vec:
    corner = v.where(way > 0, box.upper, v.where(way < 0, box.lower, x))
    return v.where(v.isfinite(corner), corner, x)


def _range(problem: Problem, jac: Vec, x: Vec) -> tuple[Array, Array, Array]:
    """How far each row can fall and rise within the box, and the rounding of that."""
    size = v.maximum(abs(x), 1)
    rooms = x - problem.box.lower, problem.box.upper - x
    below, above = (v.where(room < size * _FAR, room, size) for room in rooms)
    gross, net = jac.abs_mv(below + above), jac.mv(below - above)
    uncertainty = problem.precision.noise * gross + jac.abs_mv(abs(x)) * problem.rounding
    return (gross + net) / 2, (gross - net) / 2, uncertainty


def _is_singular(problem: Problem, slopes: Slopes, corner: Vec, way: Vec) -> Vec:
    """A finite slope changes ever less as x nears the bound."""
    step = -way * problem.box.margin(corner)

    def slope(times: Array) -> Vec:
        return slopes(problem.box.clip(corner + step * times), problem.blank_rows())[0][0]

    found = jax.lax.map(slope, _FURTHER ** jnp.arange(3, dtype=corner.dtype))
    near, middle, far = (v.lift(lambda a, k=k: a[k])(found) for k in range(3))
    least = v.maximum(abs(far - middle) / 4, abs(near) * problem.precision.noise)
    return ~(abs(middle - near) <= least) | ~v.isfinite(near)
