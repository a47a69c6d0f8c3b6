"""The primal and dual variables, and the pairs of a gap and its multiplier."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays.vec import Vec
from ..._nlp import Problem


class Iterate(NamedTuple):
    x: Array
    y: Array
    gaps: Array  # see `Pairs`. They keep their digits where x - bound would lose them
    duals: Array


class Pairs(NamedTuple):
    """An array of pairs holds the lower bounds, the upper bounds and the rows, end to end."""

    lower: Array
    upper: Array
    equality: np.ndarray
    exists: Array  # if not, the gap is 1 and the multiplier 0
    number: Array  # of those that do; at least 1
    inner: tuple[Array, ...]  # the box in which f and g are evaluated, since a bound may be a pole

    @classmethod
    def of(cls, problem: Problem) -> "Pairs":
        (lower,), (upper,) = (bound.blocks for bound in problem.box)
        equality, open_ = np.asarray(problem.rows.equality), lower < upper
        exists = jnp.concatenate([open_ & (lower > -jnp.inf), open_ & (upper < jnp.inf), ~equality])
        ends = (problem.box.just_inside(Vec((a,))).blocks[0] for a in (lower, upper))
        inner = (lower, upper) if problem.structure.quadratic else tuple(ends)
        count = jnp.maximum(exists.sum(dtype=lower.dtype), 1)
        return cls(lower, upper, equality, exists, count, inner)

    @property
    def fixed(self) -> Array:
        return self.lower >= self.upper

    def inside(self, x: Array) -> Array:
        return jnp.clip(x, *self.inner)

    def split(self, pairs: Array) -> tuple[Array, Array, Array]:
        n = self.lower.size
        return pairs[:n], pairs[n : 2 * n], pairs[2 * n :]

    def join(self, lower: Array, upper: Array, rows: Array, otherwise: float = 0) -> Array:
        return jnp.where(self.exists, jnp.concatenate([lower, upper, rows]), otherwise)

    def slack(self, gaps: Array) -> Array:
        return jnp.where(self.equality, 0, self.split(gaps)[2])

    def centred(self, x: Array, slack: Array, mu: Array) -> Iterate:
        """With each product of a gap and its multiplier equal to mu."""
        least = jnp.finfo(x.dtype).eps * abs(x) + jnp.finfo(x.dtype).tiny ** 0.25
        below, above = (jnp.maximum(a, least) for a in (x - self.lower, self.upper - x))
        gaps = self.join(below, above, slack, 1)
        duals = jnp.where(self.exists, mu / gaps, 0)
        return Iterate(x, self.split(duals)[2], gaps, duals)
