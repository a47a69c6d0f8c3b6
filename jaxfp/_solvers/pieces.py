"""Kinks in single variables, which both solvers meet as bounds of a smooth problem.

A variable on a kink takes the side on which the Lagrangian falls, or else rises less steeply. The
kink is then its bound, and it has that side's slopes. So a point that passes the KKT test has zero
between each pair of one-sided slopes. A step may leave on either side, and ends at the next kink;
unless the variable has been passing one after another, and so strides over them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import when
from .._arrays.vec import Vec
from .._certificate import kkt, multipliers
from .._nlp import Box, OneRow, Piece, Point, Problem, Slopes
from .._tracing.kinks import Kinks

T = TypeVar("T")

# A stride grows by this factor; but not in the first steps after a turn, which bisect.
_GROWTH, _BISECTIONS = 3.0, 2
# It fades by this factor in each step that takes less than this part of it.
_FADE, _FAR = 0.8, 0.3


class Place(NamedTuple):
    """A point, with the smooth problem that holds there."""

    problem: Problem
    slopes: Slopes
    x: Vec
    mu: Array  # to test it with
    shift: Vec | None = None  # from each kink to the side that was taken
    slack: Vec | None = None  # what was added to the slope on that side


@dataclasses.dataclass(frozen=True)
class Pieces:
    """A smooth problem, which has one piece."""

    problem: Problem
    slopes: Slopes

    def blank(self) -> Any:
        """What a loop must carry from one call of `ahead` to the next."""
        return None

    def evaluations(self, travel: Any) -> Any:
        """Of the gradients, beyond the solver's own."""
        return 0

    def derived(self, derive: Callable[[Problem, Slopes], T]) -> Callable[[Place], T]:
        """`derive`, which is run again only where the piece may have changed."""
        once = derive(self.problem, self.slopes)
        return lambda _: once

    def enter(
        self, x: Vec, travel: Any, mu: Array, tol: Array, active: Array, unmet: Any = False
    ) -> Place:
        """`mu` is the multiplier of the step to x, unless that left one row `unmet`."""
        return Place(self.problem, self.slopes, x, mu)

    def ahead(
        self, problem: Problem, place: Place, travel: Any, point: Point
    ) -> tuple[Problem, Any]:
        """The problem, with the limits on the next step."""
        return problem, None


class _Travel(NamedTuple):
    x: Vec  # the last point
    stride: Vec  # how far the step from there could pass over kinks
    run: Vec  # steps in a row that went as far as they were let; negative after a turn
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class Kinked(Pieces):
    locate: Callable[[Vec], Kinks]

    def blank(self) -> _Travel:
        x = self.problem.start
        return _Travel(x, v.full_like(x, 0), v.full_like(x, 0), jnp.int32(0))

    def evaluations(self, travel: _Travel) -> Array:
        return travel.evaluations

    def derived(self, derive: Callable[[Problem, Slopes], T]) -> Callable[[Place], T]:
        return lambda place: derive(place.problem._replace(start=place.x), place.slopes)

    def enter(
        self, x: Vec, travel: _Travel, mu: Array, tol: Array, active: Array, unmet: Any = False
    ) -> Place:
        box, kinks = self.problem.box, self.locate(x)
        # One that was there already may have moved by a trifle, to take up the rounding of g.
        arrived = box.free(x) & (abs(x - travel.x) > kinks.width)
        x = v.where(arrived, box.clip(x + kinks.offset), x)
        up = v.where(x + kinks.width < box.upper, kinks.width, 0)
        down = v.where(x - kinks.width > box.lower, kinks.width, 0)
        on = (up > 0) & (down > 0)
        on_kink = on.any()

        def choose(_: Any) -> tuple[Vec, Vec, Array]:
            return self._sides(x, on, (up, -down), mu, tol, unmet)

        rises, jump, mu = when(on_kink & active, choose, (on, v.full_like(x, 0), mu))
        # A one-sided slope of zero is only rounding, which the jump gives a scale.
        slack = v.where(on, v.where(rises, jump, -jump), 0).or_zero() * (tol / 2)
        shift = v.where(on, v.where(rises, up, -down), up - down)
        problem = self.problem._replace(box=_bounded(box, x, on, rises), on_kink=on_kink)

        def slopes(y: Vec, *weights: Array) -> Any:
            grad, jac = self.slopes(y + shift, *weights)[0]
            return (grad + slack, jac), self.slopes(y, *self._weights(mu))[1]

        return Place(problem, slopes, x, mu, shift, slack)

    def _weights(self, mu: Array) -> list[Array]:
        return [mu] if mu.ndim else []

    def _sides(
        self, x: Vec, on: Vec, shifts: tuple[Vec, Vec], mu: Array, tol: Array, unmet: Any
    ) -> tuple[Vec, Vec, Array]:
        """Which variables take the side above their kink, its jump, and the multiplier for that."""
        inside = self.problem.where_evaluated(x)

        def slopes(side: Array) -> tuple[Vec, Vec]:
            shift = v.where(on, v.where(side, *shifts), shifts[0] + shifts[1])
            return self.slopes(inside + shift, *self._weights(mu))[0]

        both = jax.lax.map(slopes, jnp.array([True, False]))
        sides = [jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1)]
        weight: Any = 1
        if isinstance(self.problem.rows, OneRow):
            weight = mu = self._of_one_row(x, on, sides, mu, tol, unmet)
        above, below = (grad + jac * weight for grad, jac in sides)
        return (above + below < 0) | v.isnan(below), abs(above - below), mu

    def _of_one_row(
        self, x: Vec, on: Vec, sides: list[Any], mu: Array, tol: Array, unmet: Any
    ) -> Array:
        """At a vertex, a step sees one end of each range of multipliers, and may pass the other."""
        f, g = self.slopes(x)[1]
        least, most = (jnp.full_like(f, end) for end in (-jnp.inf, jnp.inf))
        for rises, slopes in zip((on, ~on), sides, strict=True):
            problem = self.problem._replace(box=_bounded(self.problem.box, x, on, rises))
            point = problem.point(x, f, g, *slopes)
            low, high = multipliers.return_range(problem, point, None, tol)
            least, most = jnp.maximum(least, low), jnp.minimum(most, high)
        met = jnp.abs(g) <= tol * kkt.free_row_scale(problem.near(x), point, None, tol)
        best = multipliers.within(problem, least, most)
        steep = jnp.sign(g) * jnp.abs(mu) * problem.precision.steep
        # Between `most` and `least`, some variables would take more and others would give it.
        trades = (most < mu) & (mu < least)
        return jnp.where(met & ~trades, best, jnp.where(unmet, steep, mu))

    def ahead(
        self, problem: Problem, place: Place, travel: _Travel, point: Point
    ) -> tuple[Problem, _Travel]:
        assert place.shift is not None and place.slack is not None
        x, box, bounds, descent = place.x, problem.box, self.problem.box, point.descent(place.mu)
        on = (box.lower > bounds.lower) | (box.upper < bounds.upper)
        width, move = abs(place.shift), x - travel.x
        moved = abs(move) > width + problem.precision.noise * abs(x)
        moving = moved & box.can_move(x, descent)
        stopped = on | ((travel.stride > 0) & (abs(move) > travel.stride * _FAR))
        onward = moving & stopped & (descent * move > 0)
        turned = moving & (descent * move < 0) & (travel.stride > 0)
        run = v.where(turned, -_BISECTIONS, v.where(onward, travel.run + 1, travel.run))
        factor = v.where(run > 1, _GROWTH, v.where(run < 0, 0.5, 1.0))
        stride = v.where(
            onward, v.maximum(abs(move), travel.stride) * factor, travel.stride * _FADE
        )
        stride = v.where(turned, v.minimum(abs(move), travel.stride) / 2, stride)
        stride = v.where((run > 1) | (travel.stride > 0), stride, 0).or_zero()

        lower, upper = (self._last_kink(x, side, stride, width) for side in (-1, 1))
        across = self.problem.where_evaluated(x) + v.where(on, -place.shift, place.shift)
        (grad, jac), _ = self.slopes(across)
        other = self.problem.point(x, point.f, point.g, grad - place.slack, jac)
        slack = problem.precision.noise * problem.slope_size(point, place.mu)
        convex = (other.descent(place.mu) - descent) * v.sign(place.shift) >= -slack
        lower = v.maximum(lower, v.where(convex, bounds.lower, box.lower))
        upper = v.minimum(upper, v.where(convex, bounds.upper, box.upper))
        piece = Piece(on, Box(lower, upper), other.grad.or_zero(), other.jac.or_zero())
        count = travel.evaluations + 1 + 2 * problem.on_kink
        return problem._replace(piece=piece), _Travel(x, stride, run, count)

    def _last_kink(self, x: Vec, side: int, stride: Vec, width: Vec) -> Vec:
        """Within a stride, so that bisection ends on one; or else the first beyond it."""
        end = self.problem.box.clip(x + v.maximum(stride, width) * side)
        kinks = self.locate(end)
        back, forth = (kinks.below, kinks.above)[::side]
        last = end - v.where(kinks.on, 0, back) * side
        return v.where(
            (last - x) * side > 2 * v.maximum(width, kinks.width), last, end + forth * side
        )


def _bounded(box: Box, x: Vec, on: Vec, rises: Vec) -> Box:
    return Box(v.where(on & rises, x, box.lower), v.where(on & ~rises, x, box.upper))
