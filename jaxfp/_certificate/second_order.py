"""The second-order test: whether a KKT point is a minimum, and how far f could still fall.

An equal split is often a maximum or a saddle. And in a narrow valley, the walls excuse the slope
along the floor. Conjugate gradients on the Hessian, along the rows that bind, show both: solving
for the slopes gives the gain of Newton's step, and they cannot solve for a random vector without
meeting any negative curvature. Separable variables with one row need no such search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from .._arrays import vec as v
from .._arrays.control import loop, select, when
from .._arrays.linear_operator import LinearOperator
from .._arrays.random import random_numbers
from .._arrays.rows import Rows, gram
from .._arrays.vec import Vec
from .._linalg.cg import next_direction
from .._nlp import Point, Problem
from .kkt import MOVE

# The gain may be this many times tol, relative to f: by the slopes alone, and by Newton's step.
_BY_SLOPES, _BY_STEP = 10.0, 2.0
# Newton's step is damped so that it moves a variable by no more than this many times its reach;
# but never so much that the damping hides a gain.
_REACH = 10.0
# Curvature counts if it changes a slope by this many times tol over the variable's length.
_REVEALED = 10.0
# A direction is too flat to measure if its curvature is below this part of the error's root.
_FLAT = 0.1
# The most products for the gain, and for negative curvature; and more for each of some sparse rows.
_FOR_GAIN, _FOR_CURVATURE, _PER_ROW, _ROWS = 200, 16, 2, 40
# A way down may cross bounds and rows that hold without a multiplier. Those are then kept, and the
# search begins again, up to this round. Round 0 is for the gain.
_LAST_ROUND = 4
# The move off a saddle, as a part of each variable's length.
_STEP = 0.1


class Finding(NamedTuple):
    minimum: Array
    saddle: Array


class Conjugate(NamedTuple):
    """The state of conjugate gradients, in units where the Hessian's rows are about 1."""

    residual: Vec
    direction: Vec
    energy: Array  # the squared norm of the residual
    goal: Array  # for that
    gain: Array
    curvature: Array  # along the last direction. If it is not positive, that direction is kept
    flattest: Array  # the least curvature along any direction, per squared length
    steps: Array


class Search(NamedTuple):
    """It can pause between products, for a solver that must evaluate f to get each."""

    round: Array
    begun: Array
    loose: Vec  # the variables that may move
    held: Array  # the rows that may not change
    conjugate: Conjugate
    products: Array
    done: Array
    finding: Finding
    beside: Vec  # a point on the way down from a saddle

    @classmethod
    def blank(cls, problem: Problem) -> "Search":
        zeros, no, count = v.full_like(problem.start, 0), jnp.asarray(False), jnp.int32(0)
        zero = jnp.zeros((), zeros.dtype)
        conjugate = Conjugate(zeros, zeros, zero, zero, zero, zero, zero, count)
        held = problem.blank_rows() > 0
        return cls(count, no, zeros > 0, held, conjugate, count, no, Finding(no, no), zeros)


class Hessian(NamedTuple):
    """Of the Lagrangian. `times` also returns a bound on the error of each entry of its product."""

    times: Callable[[Vec], tuple[Vec, Vec | None]]
    sizes: Vec  # of its rows
    error: Array | float  # relative to those


class _Face(NamedTuple):
    root: Vec  # the unit of each variable, and zero for one that may not move
    shift: Vec
    project: Callable[[Vec], Vec]
    penalty: Callable[[Vec], Vec]


class Examination:
    def __init__(
        self, problem: Problem, point: Point, mu: Array, hessian: Hessian, tol: Array
    ) -> None:
        self.problem, self.point, self.mu, self.hessian, self.tol = problem, point, mu, hessian, tol
        box, x = problem.box, point.x
        self.slopes, self.length = problem.slope_size(point, mu), problem.typical(point)
        self.descent = v.where(box.can_move(x, point.descent(mu)), point.descent(mu), 0)

        # No gain counts that rounding, or an error in x within the tolerance, would account for.
        p, size = problem.precision, v.where(box.free(x), problem.sizes.known_magnitude(x), 0)
        digits = size * p.noise + p.negligible
        blur = v.minimum(abs(x), size) * (tol / MOVE) + digits
        blurred = v.minimum(hessian.sizes * blur / 2, abs(self.descent) * MOVE) * blur
        rounding = v.dot(self.slopes, size) * p.eps
        self.negligible = _BY_STEP * tol * jnp.abs(point.f) + rounding + blurred.sum()
        # On steep walls such an error is worth all of f, so only rounding shows that f is zero.
        rounding += v.dot(hessian.sizes * digits, digits)
        self.is_zero = jnp.abs(point.f) <= MOVE * rounding
        # A valley may lead a variable down to its lower bound, or up from next to nothing.
        far = v.maximum(x - box.lower, problem.share(point))
        self.reach = v.maximum(v.where(hessian.sizes > 0, far, 0), self.length)
        # The part of f that the walls' slopes could hide, along a floor too flat to measure.
        self.at_stake = jnp.where(self.is_zero, 0, self.worth(self.descent) / jnp.abs(point.f))

    def worth(self, slopes: Vec) -> Array:
        """Over each variable's reach; or if that has no end, its length."""
        box, reach = self.problem.box, v.where(v.isfinite(self.reach), self.reach, self.length)
        # The reach of a signed variable is a guess, which may be far beyond all of x.
        largest = self.problem.sizes.largest
        reach = v.minimum(reach, jnp.where(largest > 0, largest / self.tol, jnp.inf))
        reach = v.minimum(box.upper - box.lower, reach)
        return v.where(abs(slopes) > 0, abs(slopes) * reach, 0).sum()

    def begin(self, movable: Vec | bool = True) -> Search:
        problem, point, box = self.problem, self.point, self.problem.box
        bound = abs(self.descent) * v.minimum(box.upper - box.lower, self.reach)
        most = v.where(abs(self.descent) > 0, bound, 0).sum()
        small = most <= _BY_SLOPES * self.tol * jnp.abs(point.f)
        return Search.blank(problem)._replace(
            round=small.astype(jnp.int32),
            loose=loose(problem, point, self.mu, self.tol) & movable,
            held=(self.mu != 0) | problem.rows.equality,
        )

    def resume(self, search: Search, products: Array | None, active: Array) -> tuple[Search, Vec]:
        """Go on until so many products are taken. Also returns what is to be multiplied next."""

        def has_product(count: Array) -> Array | bool:
            return True if products is None else count < products

        def one_round(state: tuple[Search, Vec, Array]) -> tuple[Search, Vec, Array]:
            s, _, waiting = state
            face, going = self._face(s), active & ~s.done & ~waiting
            first = select(s.begun, s.conjugate, self._first(s, face))
            end = loop(
                lambda c: (
                    going & self._runs(s, c) & has_product(s.products + c.steps - first.steps)
                ),
                lambda c: self._advanced(s, face, c),
                first,
                going,
            )
            count, waiting = s.products + end.steps - first.steps, self._runs(s, end)
            s = s._replace(begun=jnp.asarray(True), conjugate=end, products=count)
            way = end.direction * face.root
            return select(waiting, s, self._after_round(s, way)), way, waiting

        state = search, search.beside, jnp.asarray(False)
        return loop(lambda s: active & ~s[0].done & ~s[2], one_round, state, active)[:2]

    def _face(self, s: Search) -> _Face:
        p, sizes, own = self.problem.precision, self.hessian.sizes, self.slopes / self.length
        damping = v.minimum(abs(self.descent) / _REACH, self.negligible / self.reach) / self.reach
        damping += own * p.noise
        uncertainty = sizes * self.hessian.error + own * (_REVEALED * self.tol)
        shift = v.where(s.round == 0, damping, uncertainty)
        root = v.where(s.loose, 1 / v.sqrt(sizes + shift), 0).or_zero()
        rows = self.point.jac * root
        unit = rows.diagonal(v.full_like(root, 1)) ** -0.5
        rows = rows.scaled(jnp.where(s.held & (unit < jnp.inf), unit, 0))
        if isinstance(
            rows, LinearOperator
        ):  # nothing can project on these, so a move across them pays
            return _Face(root, shift, lambda u: u, lambda u: rows.rmv(rows.mv(u) * p.steep))
        return _Face(root, shift, _projection(rows), lambda u: u * 0)

    def _first(self, s: Search, face: _Face) -> Conjugate:
        for_gain, numbers = s.round == 0, random_numbers(face.root, jnp.int32(0))
        bent = (face.root > 0) & (self.hessian.sizes > 0)
        random = v.where(bent, v.sign(numbers) * 0.6 + numbers * 0.8, 0)
        rhs = face.project(v.where(for_gain, self.descent * face.root, random))
        energy = v.dot(rhs, rhs)
        # A small part of a wall's slopes may still hold a gain. And each eigenvector has a part of
        # about 1 in the random vector.
        goal = jnp.minimum(self.hessian.error**2 * energy, self.negligible)
        goal = jnp.where(for_gain, goal, 1e-3)
        zero = jnp.zeros_like(energy)
        return Conjugate(rhs, rhs, energy, goal, zero, zero + 1, zero + 1, jnp.int32(0))

    def _runs(self, s: Search, c: Conjugate) -> Array:
        n, rows = self.point.x.size, np.size(self.mu) * isinstance(self.point.jac, LinearOperator)
        limits = _FOR_GAIN, _FOR_CURVATURE + _PER_ROW * min(rows, _ROWS)
        thorough = (s.round == 0) | (self.at_stake > 1)
        limit = jnp.where(thorough, min(2 * n + 2, limits[0]), min(n + 2, limits[1]))
        unsolved = (c.energy > c.goal) & (c.curvature > 0) & (c.steps < limit)
        return unsolved & ~((s.round == 0) & (c.gain > self.negligible))

    def _advanced(self, s: Search, face: _Face, c: Conjugate) -> Conjugate:
        move = c.direction * face.root
        product, error = self.hessian.times(move)
        product = v.where(face.root > 0, (product + face.shift * move) * face.root, 0)
        product += face.penalty(c.direction)
        curvature = v.dot(product, c.direction)
        curvature = jnp.where(s.round == 0, jnp.abs(curvature), curvature)
        step = c.energy / curvature
        residual = face.project(c.residual - product * step)
        direction, energy = next_direction(residual, c.direction, c.energy)
        least = curvature
        if error is not None:  # only what exceeds its error counts, whether for a gain or a saddle
            doubt, damped = v.dot(error, abs(move)), v.dot(face.shift * move, move)
            least = jnp.where(s.round == 0, jnp.maximum(curvature - doubt, damped), curvature)
            curvature = jnp.where(curvature < -doubt, curvature, jnp.maximum(curvature, 0))
        gain = c.gain + c.energy / least * c.energy / 2
        flattest = jnp.minimum(c.flattest, curvature / v.dot(c.direction, c.direction))
        onward = Conjugate(residual, direction, energy, c.goal, gain, curvature, flattest, c.steps)
        ended = c._replace(curvature=curvature)
        return select(curvature > 0, onward, ended)._replace(steps=c.steps + 1)

    def _after_round(self, s: Search, way: Vec) -> Search:
        problem, point, c, box = self.problem, self.point, s.conjugate, self.problem.box
        way *= _STEP / abs(way / self.length).max()
        tight = ~s.held & (point.g >= -self.tol * problem.row_scale(point))
        change = jnp.where(tight, point.jac.mv(way), 0)
        inward = v.where(box.can_rise(point.x), 1, 0) - v.where(box.can_fall(point.x), 1, 0)
        turned = (v.sign(way) * inward).sum() < jnp.sign(change).sum()
        way, change = select(turned, (-way, -change), (way, change))
        blocked, crossed = way * inward < 0, change > 0

        negative = (s.round > 0) & (c.curvature < 0) & v.isfinite(way).all()
        saddle = negative & (~(blocked.any() | crossed.any()) | (s.round == _LAST_ROUND))
        gains = (s.round == 0) & (c.gain > self.negligible)
        flat = (s.round > 0) & (c.flattest < _FLAT * self.hessian.error**0.5)
        hides = self.at_stake > jnp.where(s.round > 0, 1, 1 / MOVE)
        gains |= ~negative & hides & (flat | (c.energy > c.goal))
        minimum = ~negative & ~gains & (s.round > 0)
        return s._replace(
            round=s.round + 1,
            begun=jnp.asarray(False),
            loose=s.loose & ~(blocked & negative),
            held=s.held | (crossed & negative),
            done=saddle | gains | minimum,
            finding=Finding(minimum, saddle),
            beside=box.clip(point.x + way),
        )


def _projection(rows: Vec) -> Callable[[Vec], Vec]:
    """Onto the moves that change none of these rows, which have unit length or none."""
    if not isinstance(rows, Rows):
        return lambda u: u - rows.rmv(rows.mv(u))
    square = gram(rows, rows)
    ridge = jnp.finfo(square.dtype).eps ** 0.75 * jnp.eye(len(square), dtype=square.dtype)
    factor = jnp.linalg.cholesky(square + ridge)
    return lambda u: u - rows.rmv(cho_solve((factor, True), rows.mv(u)))


def loose(problem: Problem, point: Point, mu: Array, tol: Array) -> Vec:
    """The variables that no bound presses on."""
    box, descent = problem.box, point.descent(mu)
    level = abs(descent) <= problem.slope_size(point, mu) * (2 * tol)
    return box.free(point.x) | box.can_move(point.x, descent) | (level & ~box.fixed)


def concave(problem: Problem, point: Point, h: Vec, mu: Array, tol: Array) -> Vec:
    """Of separable variables, whose curvature is `h`."""
    least = problem.slope_size(point, mu) * (-_REVEALED * tol)
    bent = (h < 0) & (h * problem.sizes.magnitude(point.x) <= least)
    return bent & loose(problem, point, mu, tol)


def of_separable(
    problem: Problem, point: Point, h: Vec, mu: Array, tol: Array, active: Array
) -> tuple[Finding, None]:
    """Each variable's own Newton step has bounded the gain, so only concave ones are tested."""

    def of_several(_: Array) -> Array:
        hessian = Hessian(lambda d: (h * d, None), abs(h), problem.precision.noise)
        test = Examination(problem, point, mu, hessian, tol)
        bent = asked & concave(problem, point, h, mu, tol).any()
        end = test.resume(test.begin()._replace(round=jnp.int32(1)), None, bent)[0]
        return end.finding.saddle

    def of_one(_: Array) -> Array:
        """One concave variable is at a minimum if the others together are too stiff to yield."""
        bent, free = concave(problem, point, h, mu, tol), problem.box.free(point.x)
        weight = jnp.where((mu != 0) | problem.rows.equality, point.f * 0 + 1, 0)
        yields = point.jac * point.jac * weight / abs(h)
        # Each pass waits for the last, so that XLA gives them all one vector of memory.
        count = v.count(bent, jnp.float32)
        pair = (bent & free & (count > 1)).any()
        others = v.where(free & ~bent & (yields > 0) & ~pair, yields, 0).sum()
        return pair | (bent & (yields <= others)).any()

    asked = active & (h.min() < 0)
    saddle = when(asked, of_several if mu.ndim else of_one, asked)
    return Finding(~saddle, saddle), None


def is_lower(problem: Problem, f: Array, saddle: Array) -> Array:
    """Whether f is clearly below its value at the last saddle, which is NaN if there was none."""
    return ~(f >= saddle - _REVEALED * problem.precision.tol * jnp.abs(saddle))


def scattered(problem: Problem, x: Vec, length: Vec, chosen: Vec, seed: Array) -> Vec:
    """x, with some variables moved by unequal amounts, so that no two stay alike."""
    box, move = problem.box, v.minimum(length, problem.box.upper - problem.box.lower) * (_STEP / 2)
    part = random_numbers(x, seed)
    part = v.where(box.free(x), part, v.where(box.can_rise(x), abs(part), -abs(part)))
    return box.clip(x + v.where(chosen, move * part, 0))
