"""L-BFGS, restricted to the free variables and to moves that keep the constraint."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _vec as v
from .._control import select
from .._vec import Vec

_PAIRS = 10
# A pair is skipped if it shows next to no curvature, or mostly moved variables now on a bound.
_LEAST_COSINE, _LEAST_PART = 1e-4, 1e-2

_stack = v.lift(lambda a: jnp.stack([a] * _PAIRS))
_push = v.lift(lambda rows, row: jnp.concatenate([row[None], rows[:-1]]))
_first = v.lift(lambda rows: rows[0])


class Tangent(NamedTuple):
    """The moves of the free variables that keep the constraint, in a diagonal metric."""

    free: Vec
    curvature: Vec
    inverse: Vec  # of the curvature; zero for the other variables
    normal: Vec  # of unit length; zero if the constraint is slack

    @classmethod
    def of(cls, free: Vec, normal: Vec, curvature: Vec) -> "Tangent":
        inverse, normal = v.where(free, 1 / curvature, 0), v.where(free, normal, 0)
        norm = jnp.sqrt((normal * (inverse * normal)).sum())
        return cls(free, curvature, inverse, v.where(norm > 0, normal / norm, 0))

    def step(self, s: Vec) -> Vec:
        s = v.where(self.free, s, 0)
        return s - self.inverse * self.normal * (self.normal * s).sum()

    def slope(self, y: Vec) -> Vec:
        """y without its part along the normal, which is the multiplier's business."""
        y = v.where(self.free, y, 0)
        return y - self.normal * (self.normal * self.inverse * y).sum()

    def energy(self, s: Vec) -> Array:
        return (s * (self.curvature * s)).sum()


class Pairs(NamedTuple):
    s: Vec  # recent steps, newest first along a leading axis
    y: Vec  # the changes in the Lagrangian's gradient that they caused

    @classmethod
    def empty(cls, like: Vec) -> "Pairs":
        return cls(*[_stack(v.full_like(like, 0))] * 2)

    @property
    def newest(self) -> tuple[Vec, Vec]:
        return _first(self.s), _first(self.y)

    def rescaled(self, stretch: Vec | float, steepen: Vec) -> "Pairs":
        return Pairs(self.s * stretch, self.y * steepen)

    def pushed(self, s: Vec, y: Vec) -> "Pairs":
        return Pairs(_push(self.s, s), _push(self.y, y))

    def solve(self, tangent: Tangent, push: Vec) -> Vec:
        """The quasi-Newton step for minus the gradient, by the two-loop recursion."""

        def backward(q: Vec, pair: Pairs) -> tuple[Vec, tuple[Vec, Vec, Array, Array]]:
            s, y = tangent.step(pair.s), tangent.slope(pair.y)
            sy, ss, yy = (s * y).sum(), tangent.energy(s), (y * (tangent.inverse * y)).sum()
            good = sy > _LEAST_COSINE * jnp.sqrt(ss) * jnp.sqrt(yy)
            good &= ss > _LEAST_PART * tangent.energy(pair.s)
            blank = v.full_like(s, 0)
            s, y, sy = select(good, (s, y, sy), (blank, blank, jnp.ones_like(sy)))
            alpha = (s * q).sum() / sy
            return q - y * alpha, (s, y, sy, alpha)

        def forward(r: Vec, row: tuple[Vec, Vec, Array, Array]) -> tuple[Vec, None]:
            s, y, sy, alpha = row
            return r + s * (alpha - (y * r).sum() / sy), None

        q, rows = lax.scan(backward, push, self)
        return lax.scan(forward, tangent.inverse * q, rows, reverse=True)[0]
