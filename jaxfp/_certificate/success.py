"""The one test for `SUCCESS`. It reads the problem, a point and its multipliers, and no history.

1. The KKT residual is at most tol.
2. No variable's own Newton step is long, which a large common part in the slopes could hide.
   What is left of the rows is worth little of f.
3. The rows are not so nearly dependent that their small violations stand for a long move.
4. Along the rows that bind, f has no negative curvature, and next to nothing left to gain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import when
from .._arrays.vec import Vec
from .._nlp import Curvature, Point, Problem
from . import conditioning, kkt
from .conditioning import Dependence
from .kkt import MOVE, Verdict
from .second_order import Finding

# A bound on the worth of the violations may exceed what they may be worth by this factor.
_DEGENERATE = 30.0
# With several rows, what stands for `MOVE` at a tolerance well above the default.
_LOOSE = 10.0


class Certificate(NamedTuple):
    verdict: Verdict
    dependence: Dependence
    finding: Finding
    success: Array
    search: Any  # what else `examine` returned


def certify(
    problem: Problem,
    point: Point,
    mu: Array,
    curvature: Curvature,
    examine: Callable[[Array], tuple[Finding, Any]],
    tol: Array,
    active: Array,
) -> Certificate:
    """`curvature` is each variable's own. `examine` makes the fourth test, where asked to."""
    point = point.beyond_rounding()
    verdict = kkt.verdict(problem, point, mu, curvature, tol)
    passed = active & (verdict.residual <= tol)
    passed = when(passed, lambda _: _is_settled(problem, point, mu, curvature, tol), passed)
    dependence = conditioning.test(problem, point, mu, tol, passed)
    passed &= ~dependence.found
    finding, search = examine(passed)
    return Certificate(verdict, dependence, finding, passed & finding.minimum, search)


def _is_settled(
    problem: Problem, point: Point, mu: Array, curvature: Curvature, tol: Array
) -> Array:
    p, x, sizes = problem.precision, point.x, problem.sizes
    h, descent = abs(curvature.at(mu)), point.descent(mu)
    # Multipliers that cancel hide a slope from the residual, so a loose `tol` earns no long step.
    longest = jnp.maximum(_LOOSE * tol, MOVE * jnp.minimum(tol, p.tol)) if mu.ndim else MOVE * tol
    allowed, met = h * sizes.size(x) * longest, jnp.asarray(True)
    if sizes.start is not None:  # `size` then holds a guess at the range of x, which may be far off
        move = kkt.own_move(problem, x, tol)
        allowed = v.minimum(allowed, h * move + v.sqrt(h * (p.eps * jnp.abs(point.f))))
        if problem.structure.linear:
            within = abs(point.jac).mv(move + abs(x) * problem.rounding)
            met = problem.rows.violation(point.g) <= within
    if mu.ndim:  # a variable that has run far could excuse any violation
        worth = jnp.abs(point.f) + point.grad.abs_mv(sizes.magnitude(x))
        part = jnp.maximum(tol, MOVE * jnp.minimum(tol, p.tol))
        most = worth * jnp.maximum(part, problem.rounding)
        if problem.structure.linear:
            worst = (problem.rows.violation(point.g) / problem.row_scale(point)).max()
            # On a steep wall, the multipliers would be far larger once the rows were met.
            move = sizes.size(x) * jnp.maximum(worst - jnp.maximum(problem.rounding, tol / MOVE), 0)
            met &= (h * move * move).or_zero().sum() <= most
            # At a degenerate point, other multipliers could put that worth on a violated row.
            gross = (jnp.abs(mu) * abs(point.jac).mv(sizes.magnitude(x))).sum()
            met &= (worst * gross <= _DEGENERATE * most) & ~_limits_conflict(problem, point)
        met &= jnp.abs((mu * point.g).sum()) <= most
    slopes = abs(point.grad) + problem.cost_size(point, mu)
    noise = p.noise * jnp.maximum(tol / p.tol, 1) ** 2  # a looser tolerance suits noisier slopes
    # Variables that are linear, as far as their slopes can show, may tie within the tolerance.
    curved = h * sizes.size(x) > slopes * (tol if mu.ndim else noise)
    allowed += slopes * v.where(curved, noise, tol)
    long: Vec = (abs(descent) > allowed) & problem.box.can_move(x, descent)
    return met.all() & ~long.any()


def _limits_conflict(problem: Problem, point: Point) -> Array:
    """Whether linear rows miss by much of their limits, while variables that ran far excuse it."""
    if not problem.rounding:
        return jnp.asarray(False)
    p, scale, miss = problem.precision, problem.row_scale(point), problem.rows.violation(point.g)
    weights = jnp.where(miss > p.tol * scale, miss / scale, 0) / scale
    limits, start = jnp.abs(point.jac.mv(point.x) - point.g), point.jac.abs_mv(abs(problem.start))
    missed, limits, start, held = ((weights * a).sum() for a in (miss, limits, start, scale))
    # Limits of zero cannot conflict, so there the coefficients are to blame.
    return (missed > problem.rounding**0.5 * (limits + start)) & (limits > p.noise * held)
