"""Correct the diagonal's step for the coupling that recent steps have shown.

The correction shifts each variable's return, so that the same resizing formula lands on
the quasi-Newton step. One more solve for mu then restores the constraint and the bounds.
"""

import jax.numpy as jnp
from jax import Array

from .. import _vec as v
from .._allocate import Allocation, Response, allocate
from .._control import select, when
from .._problem import Problem
from .._vec import Vec
from . import bfgs, quadratic
from .coupled import Memory
from .pairs import FEWEST
from .secant import Frame

# In logarithms: the longest corrected step, and the most that it may outgrow the last.
_LONGEST, _GROWTH = 2.0, 4.0


def correct(
    problem: Problem, frame: Frame, m: Memory, response: Response, first: Allocation, wanted: Array
) -> Allocation:
    """`wanted` is false for a lane of a batch that only goes through the motions."""
    point, mu = frame.point, first.mu
    to_s, to_y = m.scales
    root = to_s / m.length  # of the curvature
    power = response.power & (mu / frame.reference > 0)
    d = response.level - jnp.log(jnp.abs(mu / frame.reference))
    gap = v.where(power, v.sign(point.gain) * m.slope * d, point.gain - point.price * mu) / root
    free = (first.move > problem.lower - point.x) & (first.move < problem.upper - point.x)
    free = (free & (power | ~response.power)) | ~m.logarithmic
    normal = bfgs.unit(v.where(free & m.logarithmic, point.price * mu / root, 0))
    push = bfgs.along(v.where(free, gap, 0), normal)

    def in_logarithms(_: tuple[Vec, Array]) -> tuple[Vec, Array]:
        """The diagonal's active set is good enough here, and far cheaper."""
        s, y = m.pairs.newest(FEWEST)
        newton = bfgs.newton_along(s * to_s, y * to_y, free, normal, push)
        most = jnp.maximum(_GROWTH * m.last_step, (abs(first.move) / m.length).max())
        return newton * jnp.minimum(1, jnp.minimum(_LONGEST, most) / (abs(newton) / to_s).max()), mu

    def as_quadratic(_: tuple[Vec, Array]) -> tuple[Vec, Array]:
        s, y = m.pairs.newest(m.pairs.capacity)
        model = quadratic.Model(
            bfgs.hessian(s * to_s, y * to_y),
            point.gain / root,
            # As much of the violation as the limits let the first step remove.
            jnp.where(mu == 0, point.g, -(point.price * first.move).sum()),
            point.price / root,
            problem.equality,
            response.down * root,
            response.up * root,
        )
        best = quadratic.minimise(model, first.move * root, mu)
        return best.target, jnp.where(best.settled, best.mu, mu)

    answer = when(wanted & m.logarithmic, in_logarithms, (push, mu))
    newton, new_mu = when(wanted & ~m.logarithmic, as_quadratic, answer)
    balanced = v.where(m.logarithmic, point.gain - push * root, point.price * new_mu)
    corrected = response._replace(
        level=response.level + (newton - push) / root / response.stride,
        gain=balanced + newton * root,
        down=v.where(free, response.down, first.move),
        up=v.where(free, response.up, first.move),
    )
    second = allocate(problem, point, corrected, frame.reference)
    s = v.where(power, m.length * v.log1p(second.move / m.length), second.move)
    descends = ((push * root + point.price * (mu - new_mu)) * s).sum() > 0
    return select(descends & ~second.starved, second, first)
