"""The second half of the verdict: a point that passes the KKT test must leave little to gain.

A small relative gap between slopes does not show that. The slopes may share a large common part,
or nearly tie along a straight line, or lie in a narrow valley whose walls excuse them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import rows
from .._arrays import vec as v
from .._arrays.control import select
from .._arrays.vec import Vec
from .._nlp import Point, Problem
from .kkt import Verdict

# Newton's step may be this many times tol, relative to each variable.
_MOVE = 100.0
# The gain may be this many times tol, relative to f: by the slopes alone, and by Newton's step.
_BY_SLOPES, _BY_STEP = 10.0, 2.0
_SHORT, _LENGTHENING, _NOISE_GROWTH = 0.1, 1.2, 4.0
# Secants predict no gain that can be trusted, so this many steps must find none;
# unless the residual is this far below tol.
_QUIET, _FAR_BELOW = 12, 1e-3
# Noise is no excuse for a slope that asks a variable to move by this part of its size.
_UNEXCUSED = 0.03


class Evidence(NamedTuple):
    """What the points that passed the KKT test have shown so far."""

    short: Array  # how many were reached by a short step
    step: Array  # the length of the last
    quiet: Array  # how many steps in a row have gained nothing
    f: Array  # before those steps
    g: Array

    @classmethod
    def blank(cls, point: Point) -> "Evidence":
        return cls(jnp.int32(0), point.f, jnp.int32(0), point.f + jnp.inf, point.g)

    def take(
        self,
        problem: Problem,
        point: Point,
        h: Vec,
        verdict: Verdict,
        tol: Array,
        passed: Array,
        step: Array,
        moved: Array | bool,
    ) -> tuple["Evidence", Array, Array]:
        """Also returns whether little is left to gain, and whether an exact step must decide.

        `h` is each variable's curvature, and `passed` the result of the KKT test.
        """
        p, mu = problem.precision, verdict.multiplier
        # The noise in the slopes is unknown. Each short step that fails to remove a gap shows more.
        rounding = (
            p.eps / 2 * jnp.maximum(tol / p.tol, 1) * _NOISE_GROWTH ** self.short.astype(tol.dtype)
        )
        settled = _each_is_settled(problem, point, h, mu, tol, rounding)
        settled = passed & (settled | (rounding >= tol))
        # A coupled secant model that is still too stiff drifts on, in steps that do not shrink.
        drifts = not (problem.exact or problem.structure.separable)
        longest = self.step / _LENGTHENING if drifts else self.step * _LENGTHENING
        slowing = moved & ~(step > jnp.maximum(longest, p.noise))
        self = self._replace(short=self.short + (passed & slowing & (step < _SHORT)), step=step)
        no = jnp.asarray(False)
        if problem.structure.separable:
            return self, settled, no
        small = _is_small(problem, point, mu, tol)
        if problem.exact:
            return self, settled & small, settled & ~small
        fall = self.f - point.f + (mu * (self.g - point.g)).sum()
        gained = fall > negligible(problem, point, h, mu, tol)
        quiet = jnp.where(gained, 0, self.quiet + slowing)
        f, g = select(gained, (point.f, point.g), (self.f, self.g))
        sure = small | (quiet >= _QUIET) | (verdict.residual <= _FAR_BELOW * tol)
        return self._replace(quiet=quiet, f=f, g=g), settled & sure, no


def _each_is_settled(
    problem: Problem, point: Point, h: Vec, mu: Array, tol: Array, rounding: Array
) -> Array:
    """Whether each variable's own Newton step is short, or its slope is only `rounding`."""
    x, price = point.x, point.price
    slopes = abs(point.gain) + problem.cost_size(point, mu)
    move, met = problem.size(x) * (_MOVE * tol), jnp.asarray(True)
    if problem.below_zero is not None:  # whose guess at the range of x may be far too wide
        own = abs(x) * (_MOVE * tol) + _magnitude(problem, x) * rounding
        move, met = (
            v.minimum(move, own),
            (problem.violation(point.g) <= rows.inner(abs(price), own)).all(),
        )
    excused = slopes * rounding
    if not (problem.exact and problem.structure.separable):  # whose steps only noise cuts short
        size = problem.size(x)
        far = h * v.maximum(size, size.sum() / x.size) * _UNEXCUSED
        last_digit = slopes * (problem.precision.eps / 2)
        excused = v.minimum(excused, v.maximum(last_digit, far))
    allowed = h * move + excused
    slope = point.gain - point.cost(mu)
    excess = v.where(problem.can_move(x, slope), abs(slope) - allowed, 0)
    if problem.several:
        return met & ~(excess > 0).any()
    # Any multiplier will do, since the one at hand suits a test with other weights.
    along = slope * v.sign(price)
    least = v.where(problem.can_move(x, price), (along - allowed) / abs(price), -jnp.inf).max()
    most = v.where(problem.can_move(x, -price), (along + allowed) / abs(price), jnp.inf).min()
    least = least if problem.equality else jnp.maximum(least, -mu)
    return met & (least <= most) & ~((excess > 0) & v.equal(price, 0)).any()


def offsetting(problem: Problem, point: Point, h: Vec) -> Vec:
    """Linear variables that have run far, some using what the others supply of the one resource.

    At a KKT point they tie, so they could all be smaller. A variable has run far once its
    rounding exceeds the tolerance at the size of its start, or 1.
    """
    x, held, p = point.x, point.price * point.x, problem.precision
    far = abs(x) * p.noise > v.maximum(abs(problem.start), 1) * p.tol
    far &= v.equal(h, 0) & problem.free(x)
    return far & ((far & (held > 0)).any() & (far & (held < 0)).any())


def _is_small(problem: Problem, point: Point, mu: Array, tol: Array) -> Array:
    """Whether the slopes bound the gain, whatever the curvature, over moves as long as x."""
    x, slope = point.x, point.gain - point.cost(mu)
    reach = v.minimum(
        problem.room(x, slope),
        v.where(problem.free(x), problem.magnitude(x), problem.typical(point)),
    )
    bound = v.where(problem.can_move(x, slope), abs(slope) * reach, 0).sum()
    return bound <= _BY_SLOPES * tol * jnp.abs(point.f)


def _magnitude(problem: Problem, x: Vec) -> Vec:
    return x if problem.below_zero is None else v.minimum(problem.magnitude(x), abs(x).max())


def negligible(problem: Problem, point: Point, h: Vec, mu: Array, tol: Array) -> Array:
    """The gain that counts as none: a part of f, and what rounding x and its slopes would cost."""
    p, free = problem.precision, problem.free(point.x)
    size = v.where(free, _magnitude(problem, point.x), 0)
    blur = size * jnp.maximum(p.noise, tol / _MOVE)
    by_slopes = v.dot(problem.slope_size(point, mu), size) * p.eps
    return _BY_STEP * tol * jnp.abs(point.f) + (h * blur * blur).sum() / 2 + by_slopes
