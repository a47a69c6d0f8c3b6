"""The method for a small quadratic program, whose Hessian is formed once and then factored.

The model is the problem itself, so a step needs no test and no move limits. It is found by the
proximal method of multipliers: a slight damping of x and mu keeps each face regular, where rows are
redundant or f is linear, and a second solve removes the error that the damping made.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import complementarity, dense
from .._arrays import vec as v
from .._arrays.control import loop, select, unhoisted
from .._arrays.kkt_matrix import KKTMatrix
from .._arrays.rows import product
from .._arrays.vec import Vec
from .._nlp import Point, Problem
from .._resizing import dual
from .._solution import RUNNING
from .base import Evaluation, Method, Step

# The usual damping is eps to this power.
SLIGHT = 0.7
# One solve is enough if it changes its guess by no more than this part.
_NEAR = 0.1
# Rows that two solves leave unmet get two more with the least damping, and are then made elastic.
_USUAL, _ELASTIC = 2, 4
# A move this many times the slopes, in units where the matrix is about 1, follows a ray.
_FAR = 100.0
# Where f is not convex, its damping grows by this factor. Off the present face it may reach _STIFF.
_GROWTH, _STIFF = 4.0, 1e3


class _Scaled(NamedTuple):
    """The step as a problem for `complementarity`, in units where the matrix is about 1."""

    matrix: KKTMatrix
    q: Array
    low: Array
    high: Array
    guess: Array
    side: Array
    unit: Array  # of each multiplier
    resource: Array  # the scale of each row
    compliance: Array  # of each row, once it is elastic


class _Solves(NamedTuple):
    u: Array  # the move and then the multipliers
    side: Array
    number: Array
    unmet: Array
    relief: Array  # what has been taken off the rows, since rounded data made them conflict
    tied: Array  # the damping must keep x from following a slope that is only their rounding
    done: Array


class ActiveSet(Method):
    """Its state is the last multipliers."""

    def init(self, problem: Problem) -> Array:
        return jnp.ravel(problem.blank_rows())

    def step(
        self, problem: Problem, state: Array, trial: Evaluation, first: Array, active: Array
    ) -> Step:
        quadratic, point, n = problem.quadratic, trial.point, trial.point.x.size
        assert quadratic is not None
        x = point.x.blocks[0]
        guessed = first & quadratic.convex & jnp.isfinite(quadratic.x.sum() + quadratic.mu.sum())
        guess = select(guessed, (quadratic.x, quadratic.mu), (x, state))
        scaled = _scaled(problem, point, *guess, active)
        end = _proximal_solves(problem, scaled, trial.final | (~first & quadratic.convex), active)

        u, unmet = jnp.nan_to_num(end.u), end.number > _ELASTIC
        move = u[:n] * scaled.matrix.root
        mu = jnp.where(_equalities(problem) | (u[n:] > 0), u[n:] * scaled.unit, 0)
        return Step(
            problem.box.displace(point.x, Vec((move,)), problem.precision.noise),
            jnp.where(unmet, 0, mu),
            RUNNING,
            mu.reshape(point.g.shape),
            restoring=unmet & bool(point.g.ndim),
            unmet=unmet,
        )


def _equalities(problem: Problem) -> Array:
    return jnp.ravel(jnp.array(problem.rows.equality))


def _scaled(problem: Problem, point: Point, guess: Array, mu: Array, active: Array) -> _Scaled:
    quadratic, n, equality = problem.quadratic, point.x.size, _equalities(problem)
    assert quadratic is not None
    x, g = point.x.blocks[0], jnp.ravel(point.g)
    lower, upper = (bound.blocks[0] for bound in problem.box)
    root, worth = _scales(problem, point, quadratic.matrix)
    matrix, unit = KKTMatrix.of(quadratic.matrix, root, point.jac.blocks[0].reshape(-1, n))

    side = jnp.where(guess <= lower, -1, guess >= upper)
    side = jnp.append(side, jnp.where(equality | (mu != 0), 0, -1)).astype(x.dtype)
    # Where f is not convex, a row that binds stays so until its multiplier changes sign.
    kept = equality | (~quadratic.convex & (mu > 0))
    convexifying = _convexifying(problem, matrix, side[:n] != 0, kept, active)

    resource = jnp.ravel(problem.resource(point))
    resource = jnp.where(resource > 0, resource, 1)
    return _Scaled(
        matrix=matrix._replace(damping=jnp.append(convexifying, g * 0)),
        q=jnp.append(point.grad.blocks[0] * root, -g * unit),
        low=jnp.append((lower - x) / root, jnp.where(kept, -jnp.inf, 0)).astype(x.dtype),
        high=jnp.append((upper - x) / root, jnp.full_like(g, jnp.inf)),
        guess=jnp.append((guess - x) / root, mu / unit),
        side=side,
        unit=unit,
        resource=resource * unit,
        compliance=(resource * unit) ** 2 / dual.penalty(g, equality, worth / resource, resource),
    )


def _proximal_solves(problem: Problem, scaled: _Scaled, near: Array, active: Array) -> _Solves:
    """Each is damped towards the last. If x is `near` the answer, it is barely damped."""
    p, (matrix, q, low, high, *_) = problem.precision, scaled
    n = len(matrix.root)
    of_rows = jnp.arange(len(q)) >= n

    def solve(s: _Solves) -> _Solves:
        elastic = of_rows & (s.number == _ELASTIC)
        least = jnp.where(of_rows, s.number >= _USUAL, near)
        damping = jnp.where(least, q.dtype.type(p.noise), p.eps**SLIGHT)
        damping = jnp.where(s.tied & ~of_rows, problem.rounding, damping)
        damping = jnp.where(elastic, jnp.pad(scaled.compliance, (n, 0)), damping)
        u, damped = jnp.where(elastic, 0, s.u), matrix._replace(damping=matrix.damping + damping)
        posed = damped, q + s.relief + matrix.mv(u), low - u, high - u
        change, side, _ = complementarity.solve(*posed, s.side, ~s.done)
        u = jnp.where(side < 0, low, jnp.where(side > 0, high, u + change))
        rounding = product(jnp.abs(matrix.rows), jnp.abs(u[:n])) * (p.noise / p.tol)
        unmet = (jnp.abs(damping * change)[n:] / (scaled.resource + rounding)).max()
        exact = (jnp.abs(change) <= _NEAR * jnp.abs(u).max()).all() & (unmet <= 4 * p.noise)
        done = exact | ((unmet <= p.tol / 4) & (s.number >= _USUAL - 1)) | (s.number == _ELASTIC)
        new = _Solves(u, side, s.number + 1, unmet, s.relief, s.tied, done)
        if not problem.rounding:
            return new
        # The multipliers have run along such a conflict, and so begin again.
        stuck = (s.number == _USUAL - 1) & (unmet > jnp.maximum(s.unmet / 2, 4 * p.noise))
        stuck &= (unmet <= problem.rounding) & (s.relief == 0).all()
        relieved = start._replace(relief=jnp.where(of_rows, damping * change, 0), tied=s.tied)
        # Only the damping has ended a move along which f falls by no more than rounding.
        move = jnp.where(of_rows, 0, change)
        fall, terms = (damping * move * move).sum(), jnp.abs(q * move).sum()
        tied = ~s.tied & (fall > jnp.abs((q * move).sum()) / 10) & (fall < problem.rounding * terms)
        tied &= jnp.abs(move).max() > _FAR * jnp.abs(q[:n]).max()
        return select(
            tied, start._replace(relief=s.relief, tied=tied), select(stuck, relieved, new)
        )

    zeros = jnp.zeros_like(q)
    start = _Solves(
        scaled.guess, scaled.side, jnp.int32(0), zeros[0], zeros, jnp.asarray(False), ~active
    )
    return loop(lambda s: ~s.done, solve, start, active)


def _scales(problem: Problem, point: Point, hessian: Array) -> tuple[Array, Array]:
    """The unit of each variable, and how much f changes as they all move by their own lengths."""
    pooled, box = problem.rows.pooled(point), problem.box
    share = v.minimum(problem.equal_share(pooled) / abs(pooled.jac), box.upper - box.lower)
    length: Any = v.maximum(problem.sizes.amount(point.x), share.or_zero()).blocks[0]
    length = jnp.where(length > problem.precision.negligible, length, 1)
    each = (jnp.abs(jnp.diagonal(hessian)) * length + jnp.abs(point.grad.blocks[0])) * length
    worth = jnp.where(each.sum() > 0, each.sum(), 1)
    return length / jnp.sqrt(jnp.where(each > 0, each, worth / len(each))), worth


def _convexifying(
    problem: Problem, matrix: KKTMatrix, held: Array, kept: Array, active: Array
) -> Array:
    """Damping for the variables on bounds, and for the others only if their own face needs it.

    So every step lowers f, and the last is still Newton's.
    """
    assert problem.quadratic is not None

    def damping(along: Array, off: Array) -> Array:
        return jnp.where(held, along + off, along)

    def stiffen(s: tuple[Array, Array]) -> tuple[Array, Array]:
        along, off = s[0]
        root, rows = unhoisted(along > 0, (matrix.root, matrix.rows * kept[:, None]))
        hessian = matrix.hessian * root * root[:, None]
        size = jnp.abs(hessian).max()
        hessian += _STIFF * size * product(rows.T, rows)
        tried = jnp.stack([damping(along, _STIFF * size), damping(1.5 * along, off)])
        enough = jax.vmap(lambda d: dense.is_definite(hessian + jnp.diag(d)))(tried)
        grown = jnp.where(enough[0], jnp.array([1, _GROWTH]), jnp.array([_GROWTH, 1])) * s[0]
        done = enough.all() | ~(along < 2 * len(root) * size) | (off > _STIFF * size)
        return jnp.where(done, s[0], grown.astype(root.dtype)), done

    convex, least = problem.quadratic.convex, max(problem.precision.eps**SLIGHT, problem.rounding)
    start = (
        jnp.array([least, 1 / _STIFF], matrix.root.dtype),
        convex | ~active,
    )
    along, off = loop(lambda s: ~s[1], stiffen, start, active)[0]
    return jnp.where(convex, 0, damping(1.5 * along, off))
