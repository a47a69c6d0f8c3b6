"""The first point: inside the bounds, at a distance that suits the units of the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays.control import loop, tie
from ..._nlp import Problem
from .evaluation import Derivatives, Evaluator
from .face import Face
from .iterate import Iterate, Pairs

# The distance from a bound, as a part of a variable's unit, and at most this part of its range.
_PUSH, _OF_RANGE = 0.1, 0.4
# Passes of Sinkhorn's scaling.
_SWEEPS = 8
# A row whose sum is this part of the sum of its terms' sizes has none that cancel.
_ONE_SIGNED = 0.999
# A push is too long if one that is shorter by the first factor has a slope smaller by the second.
_SHORTER, _STEEPER = 4.0, 1e3
_TRIES = 12
# The part of the cold start in a blend.
_COLD = 1e-3


class Start(NamedTuple):
    x: Array
    unit: Array
    evaluations: Array
    rows: Array  # the size of each row's terms, with variables of the size of the units

    def reach(self, x: Array) -> Array:
        """The units, which may be far too large, at most the largest of x."""
        return jnp.minimum(self.unit, abs(x).max())


def found(problem: Problem, pairs: Pairs, evaluator: Evaluator) -> Start:
    x0, y = problem.start.blocks[0], problem.blank_rows()
    unit, rows = _units(problem, pairs, evaluator)
    start = Start(x0, unit, jnp.int32(1), rows)
    if not problem.structure.quadratic:
        start = _tamed(pairs, evaluator, start, y)
    return start._replace(x=_inside(pairs, start.x, start.unit))


def warm_face(problem: Problem, pairs: Pairs) -> Face:
    """That of an earlier solution."""
    x, y, box = problem.start, problem.first_mu(problem.blank_rows()), problem.box
    lower, upper = (~a.blocks[0] for a in (box.can_fall(x), box.can_rise(x)))
    return Face.of(pairs, x.blocks[0], y, pairs.join(lower, upper, y > 0, False))


def near(problem: Problem, pairs: Pairs, cold: Iterate, at: Derivatives) -> Iterate:
    """A blend of an earlier solution with the cold start (Skajaa, Andersen and Ye, 2013)."""
    x, y = problem.start.blocks[0], problem.first_mu(problem.blank_rows())
    slope = at.values.grad + at.jacobian.rmv(y)
    gaps = pairs.join(x - pairs.lower, pairs.upper - x, -at.values.g, 1)
    warm = Iterate(x, y, jnp.maximum(gaps, 0), jnp.maximum(pairs.join(slope, -slope, y), 0))
    return Iterate(*(a + _COLD * (b - a) for a, b in zip(warm, cold, strict=True)))


def centred(pairs: Pairs, x: Array, unit: Array, at: Derivatives) -> tuple[Iterate, Array, Array]:
    """With multipliers that balance f; and the scales of those and of f."""
    g, grad = at.values[1:3]
    rows = abs(at.jacobian).mv(unit) + abs(g)
    rows, mu = jnp.where(rows > 0, rows, 1), jnp.where(pairs.fixed, 0, abs(grad) * unit).mean()
    mu = jnp.where(mu > 0, mu, 1)
    return pairs.centred(x, jnp.maximum(-g, _PUSH * rows), mu), mu / rows, mu * x.size


def _inside(pairs: Pairs, x0: Array, unit: Array) -> Array:
    push = jnp.minimum(_PUSH * unit, _OF_RANGE * (pairs.upper - pairs.lower))
    return jnp.clip(x0, pairs.lower + push, pairs.upper - push)


def _units(problem: Problem, pairs: Pairs, evaluator: Evaluator) -> tuple[Array, Array]:
    """|x0|, or more if the rows need more. A start of zero or on a bound says little.

    There Sinkhorn's scaling gives each variable an equal part in the rows, and their limits set
    the size. Also returns the size of the terms of each row.
    """
    x0, y, width = problem.start.blocks[0], problem.blank_rows(), pairs.upper - pairs.lower
    given = x0 != 0
    known = given & (x0 > pairs.lower) & (x0 < pairs.upper)
    usual = jnp.where(given.any(), abs(x0).sum() / given.sum(dtype=x0.dtype), 1)
    guess = jnp.where(given, abs(x0), jnp.where((width > 0) & (width < jnp.inf), width, usual))
    x = _inside(pairs, x0, guess)
    signed = evaluator.jacobian(x, y)
    values, jacobian = evaluator.values(x, y), abs(signed)
    g = values.g + signed.mv(x0 - x)

    def sweep(_: Array, unit: Array) -> Array:
        rows = jacobian.mv(unit)
        part = jacobian.rmv(jnp.where(rows > 0, 1 / rows, 0)) * unit
        return jnp.where(known | ~(part > 0), unit, jnp.minimum(unit * part.mean() / part, width))

    unit = lax.fori_loop(0, _SWEEPS, sweep, tie(g[0] > 0, jnp.minimum(guess, width)))
    ratios = g / jacobian.mv(unit)
    real = (abs(ratios) > problem.precision.noise) & (abs(ratios) < problem.precision.huge**0.2)
    ratios = jnp.where(real, ratios, 0)  # or the limit is only rounding, or stands for none
    owed = jnp.where(pairs.equality, abs(ratios), ratios).max()
    factor = jnp.where(known.any() | (ratios == 0).all(), 1, abs(ratios).mean())
    # Small limits do not make x small if f draws on a variable whose rows have terms that cancel.
    net = signed.mv(unit) / jacobian.mv(unit)
    holds = jnp.where(pairs.equality, abs(net), net) > _ONE_SIGNED
    drawn = jnp.where(values.grad < 0, x0 < pairs.upper, (values.grad > 0) & (x0 > pairs.lower))
    loose = drawn & ~(jacobian.rmv(holds.astype(x.dtype)) > 0)
    factor = jnp.where(loose.any(), jnp.maximum(factor, 1), factor)
    unit, most = unit * jnp.maximum(factor, owed), width * (_OF_RANGE / _PUSH)
    # Where a variable might well fill its range, it starts near the middle.
    unit = jnp.where(~known & (unit > _PUSH * _OF_RANGE * width), most, jnp.minimum(unit, most))
    unit = jnp.where(width > 0, unit, guess)
    return unit, jacobian.mv(unit)


def _tamed(pairs: Pairs, evaluator: Evaluator, start: Start, y: Array) -> Start:
    """Without an overflow or a push up a wall, down which Newton's method would only creep."""
    on_bound = (start.x <= pairs.lower) | (start.x >= pairs.upper)
    empty = jnp.where(on_bound, start.x, jnp.clip(0, pairs.lower, pairs.upper))

    def retreat(state: tuple[Start, Array]) -> tuple[Start, Array]:
        x0, unit, count, rows = state[0]

        def slopes(shorter: Array) -> Array:
            f, g, *both = evaluator.values(pairs.inside(_inside(pairs, x0, unit / shorter)), y + 1)
            sizes = abs(both[0]) + abs(both[1])
            # Where no slope is to blame for a value that is not finite, all variables are.
            return jnp.where(jnp.isfinite(f + g.sum()) | ~jnp.isfinite(sizes.sum()), sizes, jnp.nan)

        far, near = lax.map(slopes, jnp.array([1, _SHORTER], x0.dtype))
        overflows = ~(far < jnp.inf)
        steep = overflows | ((far > _STEEPER * near) & (near > 0))
        factor = jnp.where(overflows, jnp.exp2(-(count + 1).astype(x0.dtype) / 2), 1 / _SHORTER)
        x0 = jnp.where(overflows, empty + (x0 - empty) * factor, x0)
        return Start(x0, jnp.where(steep, unit * factor, unit), count + 2, rows), steep.any()

    state = start, jnp.asarray(True)
    return loop(
        lambda s: s[1] & (s[0].evaluations < 2 * _TRIES), retreat, state, y[0] + start.unit[0] > 0
    )[0]
