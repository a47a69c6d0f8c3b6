"""What the loop remembers of the start, while it looks for a usable point and afterwards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._certificate.kkt import Verdict, is_worse
from ..._nlp import Point, Problem
from ..start import TRIES, next_try


class Start(NamedTuple):
    """The values at the user's start, and the search for a usable point near it."""

    f: Array
    g: Array
    flat: Array  # it is usable, but a point beside it may say more
    tries: Array
    found: Array

    @classmethod
    def blank(cls, point: Point) -> "Start":
        no = jnp.asarray(False)
        return cls(point.f, point.g, no, jnp.int32(0), no)

    def take(self, problem: Problem, point: Point) -> tuple["Start", Array]:
        """Take in an evaluation. Also returns whether to give up."""
        given = (self.tries == 0) & ~self.found
        f, g = jnp.where(given, point.f, self.f), jnp.where(given, point.g, self.g)
        flat = jnp.where(given, point.finite & point.flat, self.flat)
        found = self.found | (point.finite & ~(flat & given))
        # NaN in the data of a linear g spoils g everywhere.
        hopeless = (self.tries >= TRIES) | (jnp.isnan(point.g).any() & problem.structure.linear)
        return Start(f, g, flat, self.tries + ~found, found), ~found & hopeless

    def beats(self, problem: Problem, point: Point, verdict: Verdict) -> Array:
        """A stationary point that is worse than a feasible start is no answer."""
        feasible = (problem.rows.violation(self.g) == 0).all()
        return feasible & is_worse(problem, point, verdict, self.f)

    def next(self, problem: Problem, point: Point) -> Vec:
        return v.where(
            self.flat & (self.tries > 1), problem.start, retreat(problem, point, self.tries - 1)
        )


def retreat(problem: Problem, point: Point, tries: Array) -> Vec:
    """`next_try`. A feasible point without a slope may be the answer, so it only leaves bounds."""
    stays = point.finite & (problem.rows.violation(point.g) == 0).all()
    tries += point.finite_slopes.all()  # no variable stands out, so all are resized at once
    x = next_try(problem, point, problem.start, problem.typical(point), tries)
    return v.where(stays & ~problem.box.on_bound(point.x), point.x, x)
