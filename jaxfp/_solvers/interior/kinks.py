"""Kinks in single variables, by splitting each variable at its nearest one.

    x = above + below - kink        kink <= above <= the next kink up, and likewise for below

With jump times the lesser of the two distances from the kink added to f and g, both are smooth, and
unchanged wherever one part rests on the kink. If a variable reaches the next kink, the problem is
split there and solved again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays.control import loop, tie
from ..._arrays.vec import Vec
from ..._certificate.best import Record
from ..._nlp import Box, Problem, Sizes, Slopes
from ..._solution import RUNNING, Status
from ..._tracing.kinks import Kinks
from ..outcome import Options, Outcome, with_values_on_bounds
from . import iteration
from .algebra import Algebra

# Newton's steps to a kink, whose switching function may be curved.
_STEPS = 5
# Slopes are taken this part of the way back from the next kink.
_CLEAR = 1e-11
# A Farkas proof leans on the next kink if the way there is worth this part of the violation.
_LEANS = 1e-6


class _Split(NamedTuple):
    kinked: Array
    kink: Array  # zero if there is none
    width: Array  # a step this long is clear of it
    lower: Array  # the next kink, or the bound
    upper: Array

    def joined(self, parts: Array) -> Array:
        """Exact while either part is on the kink."""
        above, below = parts.reshape(2, -1)
        up, down = above - self.kink, below - self.kink
        return jnp.where(up > -down, above + down, below + up)

    def overlap(self, parts: Array) -> Array:
        above, below = parts.reshape(2, -1)
        return jnp.where(self.kinked, jnp.minimum(above - self.kink, self.kink - below), 0)

    def parts(self, x: Array) -> Array:
        above = jnp.where(self.kinked, jnp.maximum(x, self.kink), x)
        return jnp.append(above, jnp.where(self.kinked, jnp.minimum(x, self.kink), 0))


def solve(
    algebra: Algebra,
    problem: Problem,
    slopes: Slopes,
    locate: Callable[[Vec], Kinks],
    options: Options,
) -> Outcome:
    """`algebra` is that of both parts, end to end."""
    (lower,), (upper,) = (bound.blocks for bound in problem.box)

    def one_round(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        old, last_kinks, _ = state
        x = old.best.x.blocks[0]
        split = _split(problem, locate, x)
        lifted, smooth = _lifted(problem, split, x), _smooth(problem, slopes, split)
        end = iteration.solve(algebra, lifted, smooth, options, old)
        parts, mu = end.best.x.blocks[0], end.best.multiplier
        x, (_, (_, g)) = jnp.clip(split.joined(parts), lower, upper), smooth(end.best.x, mu)

        # Neither an answer nor a proof counts that the next kink had a part in.
        cost = smooth(end.best.x, mu)[0][1].blocks[0].reshape(2, -1)
        leans = abs(cost) * (split.upper - split.lower) > _LEANS * (mu * g).sum()
        leans &= end.status == Status.INFEASIBLE
        up = (split.upper < upper) & ((x >= split.upper) | (leans[0] & (cost[0] < 0)))
        down = (split.lower > lower) & ((x <= split.lower) | (leans[1] & (cost[1] > 0)))
        # Nor do they if the parts overlap at a concave kink, and so have changed a row.
        true = slopes(Vec((x,)), mu)[1][1]
        assert end.best.scale is not None
        changed = (abs(true - g) > options.tol * end.best.scale) & ((mu != 0) | (true > 0))
        decided = (end.status == Status.SUCCESS) | (end.status == Status.INFEASIBLE)
        status = jnp.where(decided & changed.any(), int(Status.NONSMOOTH), end.status)
        again = (up | down).any() & decided
        status = jnp.where(again, int(Status.STALLED), status)
        again = (status == Status.STALLED) & (split.kink != last_kinks).any()
        x = jnp.where(up, split.upper, jnp.where(down, split.lower, x))
        end = end._replace(best=end.best._replace(x=Vec((x,))), status=status, nit=end.nit + again)
        return end, split.kink, again

    zero, history = jnp.int32(0), options.blank_history(problem)
    blank = Outcome(Record.blank(problem), jnp.int32(RUNNING), zero, zero, zero, history)
    state = blank, lower + jnp.nan, jnp.asarray(True)
    end = loop(lambda s: s[2], one_round, state, problem.start.sum() > 0)[0]
    values = slopes(end.best.x, end.best.multiplier)[1]
    end = end._replace(best=end.best._replace(f=values[0], g=values[1]))
    return with_values_on_bounds(problem, slopes, end, end.best.x)


def _split(problem: Problem, locate: Callable[[Vec], Kinks], x: Array) -> _Split:
    (lower,), (upper,) = (bound.blocks for bound in problem.box)

    def flat(x: Array) -> Any:
        return Kinks._make(a.blocks[0] for a in locate(Vec((x,))))

    def nearer(_: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        y, found = state[0], flat(state[0])
        ways = jnp.array([-found.below, found.above])
        ways = jnp.where((y + ways > lower) & (y + ways < upper), ways, jnp.inf)
        way = jnp.where(abs(ways[0]) < abs(ways[1]), ways[0], ways[1])
        on = found.on & (y - found.width > lower) & (y + found.width < upper)
        way = jnp.where(on, found.offset, jnp.where(abs(way) < jnp.inf, way, 0))
        return tie(x[0] > 0, (y + way, found._replace(on=on)))

    blank = Kinks._make([x > 0, x, x, x, x])
    kink, found = lax.fori_loop(0, _STEPS, nearer, tie(x[0] > 0, (x, blank)))
    return _Split(
        found.on,
        jnp.where(found.on, kink, 0),
        jnp.where(found.on, found.width, 0),
        jnp.where(found.on, jnp.maximum(kink - found.below, lower), lower),
        jnp.where(found.on, jnp.minimum(kink + found.above, upper), upper),
    )


def _lifted(problem: Problem, split: _Split, x: Array) -> Problem:
    box = Box(*(Vec((split.parts(bound),)) for bound in (split.lower, split.upper)))
    start = box.clip(Vec((split.parts(x),)))
    sizes = Sizes(box.lower, None if problem.sizes.start is None else start)
    terms = problem.terms and (lambda a: problem.terms(Vec((split.joined(a.blocks[0]),))))  # type: ignore[misc]
    structure = problem.structure._replace(separable=False, piecewise=False)
    return problem._replace(box=box, sizes=sizes, start=start, structure=structure, terms=terms)


def _smooth(problem: Problem, slopes: Slopes, split: _Split) -> Slopes:
    span = jnp.nan_to_num(split.upper - split.lower, posinf=0)
    ends = (problem.box.just_inside(Vec((a,))).blocks[0] for a in (split.lower, split.upper))
    least, most = (
        jnp.where(a == b.blocks[0], inside, a + side * _CLEAR * (abs(a) + abs(split.kink) + span))
        for a, b, inside, side in zip(split[3:], problem.box, ends, (1, -1), strict=True)
    )

    def beside(x: Array, near: Array, y: Array) -> tuple[list[Array], list[Array]]:
        """The gradients of f and y . g, on each side of the kinks that x is `near`."""

        def gradients(side: int) -> list[Array]:
            there = jnp.where(near, split.kink + side * split.width, jnp.clip(x, least, most))
            there = lax.stop_gradient(there) + (x - lax.stop_gradient(x))
            return [a.blocks[0] for a in slopes(Vec((there,)), y)[0]]

        return gradients(1), gradients(-1)

    def jumps(y: Array) -> list[Array]:
        """A concave kink of f holds no minimum, and so is left as it is."""
        centre = jnp.where(split.kinked, split.kink, jnp.clip(problem.start.blocks[0], least, most))
        of_f, of_g = (
            jnp.where(split.kinked, a - b, 0)
            for a, b in zip(*beside(centre, split.kinked, y), strict=True)
        )
        return [jnp.nan_to_num(jnp.maximum(of_f, 0), posinf=0), of_g]

    def smooth(parts: Vec, y: Array) -> Any:
        x, overlap = split.joined(parts.blocks[0]), split.overlap(parts.blocks[0])
        near, (f, g) = split.kinked & (abs(x - split.kink) <= split.width), slopes(Vec((x,)), y)[1]
        jump, push = jax.vjp(jumps, y)
        gradients = (
            Vec(
                (
                    jnp.append(
                        a + jnp.where(~near & (x < split.kink), c, 0),
                        b - jnp.where(~near & (x > split.kink), c, 0),
                    ),
                )
            )
            for a, b, c in zip(*beside(x, near, y), jump, strict=True)
        )
        return tuple(gradients), (
            f + (jump[0] * overlap).sum(),
            g + push([overlap * 0, overlap])[0],
        )

    return smooth
