"""The Newton system of one iteration, of the barrier or on a face, and its factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import select
from ..._nlp import Problem
from . import face
from .algebra import Algebra, Factor
from .evaluation import Derivatives
from .iterate import Iterate, Pairs
from .scales import Scales
from .schedule import Schedule
from .start import Start

# The proximal terms, as powers of eps. A face has no barrier to keep its matrix from singularity.
_PROXIMAL, _ON_FACE = 0.55, 0.49
# The rows give way, and x is pulled towards zero, by these parts of the relative gap; and at most
# by the last part of their scales. Otherwise y or x could drift along a ray that costs nothing.
_RELAXATION, _PULL, _WIDEST = 1e-3, 3e-2, 1e-3
# As in IPOPT, a variable that nothing else holds pays this part of mu for each of its units.
_UNUSED = 1e-2
# If the data were rounded, the rows give way by at least this part of what the certificate allows.
_ROUNDED = 1 / 15
# A multiplier that is worth this many times f only grows with its row's violation.
_DEAREST = 1e6
# As in Levenberg and Marquardt's method, this part of its residual damps a curved row.
_DAMPED = 0.01
# A row's scale is at least this part of what it was at the start.
_SPAN = 1e-2
# On a face whose rows may conflict by their rounding, delta is this many times that rounding.
_SOFT = 30.0
# A variable whose range is at most so many of its units cannot drift, and needs no pull.
_BOXED = 10.0


class Errors(NamedTuple):
    """Each in the units of f."""

    primal: Array
    dual: Array
    gap: Array

    @property
    def total(self) -> Array:
        return self.primal + self.dual + self.gap


class System(NamedTuple):
    factor: Factor
    slope: Array  # of the Lagrangian, without the bounds
    rows: Array  # g, less what the rows give way by
    rho: Array
    delta: Array
    errors: Errors  # of the barrier's point


def newton(
    problem: Problem,
    algebra: Algebra,
    pairs: Pairs,
    it: Iterate,
    y: Array,
    at: Derivatives,
    scales: Scales,
    net: Array,
    first: Start,
    binds: Array,
    plan: Schedule,
) -> System:
    """`net` is the scale of f alone, without multipliers that cancel."""
    eps, gap, on_face = problem.precision.eps, (it.gaps * it.duals).sum(), plan.on_face
    relaxation = jnp.where(on_face, 0, jnp.minimum(_RELAXATION * gap / net, _WIDEST))
    # Large multipliers, or the slope on a steep wall, must not make the pull outweigh f.
    slopes = jnp.minimum(scales.slopes, net / scales.size)
    unused = jnp.where(on_face, 0, _UNUSED * gap / pairs.number / first.unit)
    # Rounding may bend a flat ray of a constant Hessian. Elsewhere a lasting pull hides the face.
    bent = problem.structure.quadratic and not problem.structure.linear_objective
    lasting = jnp.where(on_face, 0, problem.rounding * _ROUNDED * bent)
    pull = ((relaxation * (_PULL / _RELAXATION) + lasting) * slopes + unused) / scales.size
    pull = jnp.where(pairs.upper - pairs.lower < _BOXED * first.unit, 0, pull)
    # A row that forces its variables to zero would lose its scale with them, and its interior.
    span = _SPAN * jnp.minimum(first.rows, abs(at.jacobian).mv(first.reach(it.x)))
    # A multiplier that outgrows f shows a conflict. Its row gives way by what rounding explains.
    conflict = problem.rounding * jnp.minimum(scales.price * scales.rows / net, 1) / 2
    least = eps**_PROXIMAL + problem.rounding * _ROUNDED
    shift = jnp.maximum(relaxation, least + conflict) * scales.rows
    shift = jnp.maximum(shift, relaxation * span)
    penalty = shift / jnp.minimum(scales.price, _DEAREST * net / scales.rows)
    slope = at.values.grad + at.jacobian.rmv(y) + pull * it.x
    rows = at.values.g - jnp.where(on_face, 0, penalty * it.y)

    unmet, (lower, upper, _) = abs(rows + pairs.slack(it.gaps)), pairs.split(it.duals)
    errors = Errors(
        (jnp.maximum(unmet - rounding(problem, scales), 0) * scales.price).sum(),
        jnp.where(pairs.fixed, 0, abs(slope - lower + upper) * scales.size).sum(),
        gap,
    )

    part = jnp.where(on_face, eps**_ON_FACE, eps**_PROXIMAL).astype(gap.dtype)
    rho, delta = scales.proximal(part, plan.damping)
    soft = jnp.where(plan.suspects_conflict, _SOFT * problem.rounding, 0)
    delta += soft * scales.rows / scales.price
    damped = 0 if problem.structure.linear else _DAMPED * unmet / scales.price
    rho, delta = rho + pull, jnp.where(on_face, delta, jnp.maximum(delta, penalty) + damped)
    lower, upper, _ = pairs.split(it.duals / it.gaps)
    of_barrier = lower + upper, jnp.where(pairs.equality, 0, pairs.slack(it.gaps) / it.y)
    dx, dy = select(on_face, face.weights(pairs, binds, scales), of_barrier)
    dx = jnp.where(pairs.fixed, scales.held * scales.stiffness, dx)
    factor = algebra.factor(at.hessian, at.jacobian, dx + rho, dy + delta)
    return System(factor, slope, rows, rho, delta, errors)


def rounding(problem: Problem, scales: Scales) -> Array:
    """How far rounding of the data may have moved each row."""
    return scales.rows * (problem.rounding / 4)
