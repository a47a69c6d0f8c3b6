"""Notice that steps keep crossing a kink, where a slope jumps and no curvature shows it.

While they do, each variable that crosses halves its move limit, as in Rprop. That finds a kink in
single variables, as of abs or interp. Along any other it may stop short of the optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem

# A reversal is a jump if it is this part of the slopes.
_JUMP = 0.01
# Over a smooth minimum, reversals shrink with the steps. A jump stays above this part of the rest.
_LASTING = 0.02
# Each jump adds 1 to a score that fades by this factor in each step; and the score that counts.
_FADE, _KINKED = 0.9, 2.5
# The growth of the other variables' limits is below 2, so that it and the halving converge.
_GROWTH = 1.5


class Kinks(NamedTuple):
    descent: Array  # the Lagrangian's fall over the step on trial, by the slopes at its origin
    score: Array
    height: Array  # of the largest recent jump

    @classmethod
    def blank(cls, point: Point) -> "Kinks":
        return cls(*[jnp.zeros_like(point.f)] * 3)

    @property
    def found(self) -> Array:
        return self.score > _KINKED

    def expecting(self, point: Point, mu: Array, move: Vec) -> "Kinks":
        return self._replace(descent=((point.descent(mu)) * move).sum())

    def after(
        self, problem: Problem, trial: Point, mu: Array, move: Vec, stepped: Array
    ) -> tuple["Kinks", Vec]:
        """Also returns which variables crossed one."""
        back, slopes = (
            -trial.descent(mu) * move,
            problem.slope_size(trial, mu) * abs(move),
        )
        crossed = back > _JUMP * slopes
        harm = v.where(crossed, back, 0).sum()
        jumped = (harm > self.descent / 2) & (harm > _JUMP * slopes.sum())
        height = harm / v.where(crossed, abs(move) / problem.typical(trial), 0).sum()
        height = jnp.where(jumped & (height < jnp.inf), height, 0)
        jumped &= height > _LASTING * self.height
        new = self._replace(
            score=_FADE * self.score + jumped, height=jnp.maximum(_FADE * self.height, height)
        )
        return select(stepped, new, self), crossed


def radius(old: Vec, move: Vec, crossed: Vec) -> Vec:
    """One move that is short by chance must not pin its variable, so a limit falls gradually."""
    halved = v.maximum(abs(move) / 2, old.or_zero() / 3)
    return v.where(crossed, halved, v.maximum(old, _GROWTH * abs(move)))
