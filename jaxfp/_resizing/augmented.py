"""The step for coupled variables with sparse rows: the method of multipliers on a quadratic model.

The rows and the move limits both enter an augmented Lagrangian, which is piecewise quadratic.
Polak and Ribiere's conjugate gradients lower it. Newton's method would not see the next of its very
many pieces, and would take several times the products. The multipliers are updated whenever the
descent has gone far enough. A last resizing then puts the step on the rows and the limits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import loop, select, when
from .._arrays.products import Products
from .._arrays.vec import Vec
from .._nlp import Curvature
from . import feasibility, sparse
from .coupling import Coupling, Result
from .formula import Model
from .multiplier import Allocation
from .returns import Returns

_MAX_PRODUCTS = 3000
# The model is solved to this part of the accuracy asked for, since the last resizing adds error.
_ACCURACY = 0.5
# A step counts for at least this part of the first error, since it may be zero.
_LEAST_SIZE = 1e-4
# The penalties, relative to the stiffness of the variables. A limit's does not slow the descent.
_OF_ROWS, _OF_LIMITS = 2.0, 10.0
# A penalty grows by a factor, up to a limit, if an update leaves more than a part of its violation.
_GROWTH, _MOST, _LEFT = 3.0, 1e3, 0.3
# An update is due once the slope has fallen to this part of the one that it would bring.
_DUE = 0.3
# In the stiffness of its rows, a variable that presses on a limit counts for this part.
_PRESSED = 0.01
# The preconditioner has at least this part of the stiffness, for a row that is about to bind.
_LEAST_STIFFNESS = 0.2


class _Terms(NamedTuple):
    """Something for each row, and for each variable's limits."""

    rows: Array
    limits: Vec

    def minus(self, other: "_Terms") -> "_Terms":
        return _Terms(self.rows - other.rows, self.limits - other.limits)


class _Point(NamedTuple):
    move: Vec
    grad: Vec  # of the model of f, after the move
    g: Array

    def plus(self, change: "_Point", t: Array) -> "_Point":
        return _Point(
            self.move + change.move * t, self.grad + change.grad * t, self.g + change.g * t
        )


class _Lagrangian(NamedTuple):
    multipliers: _Terms
    penalties: _Terms
    expected: _Terms  # each multiplier's next change, if its violation were to stay
    diagonal: Vec  # of the Hessian, without the limits


class _State(NamedTuple):
    point: _Point
    lagrangian: _Lagrangian
    direction: Vec
    slope: Vec  # where that began
    energy: Array  # its squared norm, preconditioned; infinite for a fresh start
    error: Array
    steps: Array


class _Program(NamedTuple):
    model: Model
    coupling: Coupling
    stiffness: Vec  # the metric of the moves
    weight: Array  # the penalty that makes each row as stiff as its variables
    least: Array  # of the multipliers
    most: Array

    def estimates(self, point: _Point, lagrangian: _Lagrangian) -> _Terms:
        """The multipliers that the penalties imply."""
        (rows, limits), penalty = lagrangian.multipliers, lagrangian.penalties.limits
        above = limits + penalty * (point.move - self.model.limits.up)
        below = limits + penalty * (point.move - self.model.limits.down)
        rows = jnp.clip(rows + lagrangian.penalties.rows * point.g, self.least, self.most)
        return _Terms(rows, v.maximum(above, 0) + v.minimum(below, 0))

    def binding(self, rows: Array, penalty: Array) -> Array:
        return jnp.where((rows > self.least) & (rows < self.most), penalty, 0)

    def diagonal(self, rows: Array, penalty: Array) -> Vec:
        assert isinstance(self.model.jac, Products)
        own = self.coupling.diagonal + self.stiffness * _LEAST_STIFFNESS
        return own + self.model.jac.column_squares(self.binding(rows, penalty))

    def errors(self, lagrangian: _Lagrangian, estimates: _Terms, slope: Vec) -> tuple[Array, Array]:
        """The squared norm of the KKT error, in the units of f; and whether an update is due."""
        (rows, limits), penalties = estimates.minus(lagrangian.multipliers), lagrangian.penalties
        g, beyond = rows / penalties.rows, limits / penalties.limits
        of_slope = v.dot(slope / self.stiffness, slope)
        error = of_slope + (g * self.weight * g).sum() + v.dot(beyond * self.stiffness, beyond)
        return error, of_slope <= _DUE**2 * ((g * rows).sum() + v.dot(beyond, limits))

    def updated(self, old: _Lagrangian, estimates: _Terms) -> _Lagrangian:
        change, penalty, expected, unit = (
            Vec((rows, *limits.blocks))
            for rows, limits in (
                estimates.minus(old.multipliers),
                old.penalties,
                old.expected,
                (self.weight, self.stiffness * (_OF_LIMITS / _OF_ROWS)),
            )
        )
        size = change / penalty * change
        slow = (change - _LEFT * expected) * v.sign(expected) > 0
        slow &= size > size.sum() / v.count(size > 0, size.dtype)
        new = v.where(slow, v.minimum(penalty * _GROWTH, unit * _MOST), penalty)
        penalties, expected_next = (
            _Terms(a.blocks[0], Vec(a.blocks[1:])) for a in (new, change * (new / penalty))
        )
        diagonal = self.diagonal(estimates.rows, penalties.rows)
        return _Lagrangian(estimates, penalties, expected_next, diagonal)

    def lowered(self, s: _State, estimates: _Terms, slope: Vec) -> _State:
        """One step: to the least point of the present piece, and back if that was too far."""
        own = v.where(abs(estimates.limits) > 0, s.lagrangian.penalties.limits, 0)
        scaled = slope / (s.lagrangian.diagonal + own)
        energy = v.dot(scaled, slope)
        d = s.direction * jnp.maximum((energy - v.dot(scaled, s.slope)) / s.energy, 0) - scaled
        fall = -v.dot(d, slope)
        d, fall = select(fall > 0, (d, fall), (-scaled, energy))

        line = _Point(d, self.coupling.hessian(d).or_zero(), self.model.jac.mv(d))
        across = (self.binding(estimates.rows, s.lagrangian.penalties.rows) * line.g * line.g).sum()
        t = fall / (jnp.abs(v.dot(line.grad + own * d, d) + across) + self.model.precision.tiny)
        end = s.point.plus(line, t)
        rows, limits = self.estimates(end, s.lagrangian)
        t *= fall / (fall + jnp.maximum(v.dot(end.grad + limits, d) + (rows * line.g).sum(), 0))
        point = s.point.plus(line, jnp.where(jnp.isfinite(t), t, 0))
        return s._replace(point=point, direction=d, slope=slope, energy=energy)

    def improved(self, s: _State) -> _State:
        estimates = self.estimates(s.point, s.lagrangian)
        slope = s.point.grad + self.model.jac.rmv(estimates.rows) + estimates.limits
        error, due = self.errors(s.lagrangian, estimates, slope)
        s = self.lowered(s, estimates, slope)._replace(error=error, steps=s.steps + 1)
        lagrangian = when(due, lambda old: self.updated(old, estimates), s.lagrangian)
        return s._replace(lagrangian=lagrangian, energy=jnp.where(due, jnp.inf, s.energy))


def solve(
    model: Model,
    coupling: Coupling,
    equality: Any,
    guess: Array,
    returns: Returns,
    test: feasibility.Test,
    active: Array,
) -> Result:
    """The step is infeasible only if the rows prove to conflict; its mu is then that proof."""
    jac, length, limits, most = model.jac, model.length, model.limits, returns.most(guess)
    assert isinstance(jac, Products) and length is not None
    guess = jnp.clip(guess, -most, most)
    slope, sizes = model.grad + jac.rmv(guess), v.maximum(returns.slopes, abs(jac).rmv(abs(guess)))
    stiffness = sizes / length + coupling.diagonal
    pressed = ((slope > 0) & (limits.down >= 0)) | ((slope < 0) & (limits.up <= 0))
    weight = 1 / jac.diagonal(v.where(pressed, _PRESSED / stiffness, 1 / stiffness))
    weight = jnp.where((weight > 0) & (weight < jnp.inf), weight, returns.usual / returns.resource)
    program = _Program(model, coupling, stiffness, weight, jnp.where(equality, -most, 0), most)

    zeros, penalty = v.full_like(slope, 0), weight * _OF_ROWS
    point, multipliers = (
        _Point(zeros, model.grad, model.g),
        _Terms(guess, v.where(pressed, -slope, 0)),
    )
    penalties = _Terms(penalty, stiffness * _OF_LIMITS)
    first = _Lagrangian(
        multipliers, penalties, _Terms(guess * 0, zeros), program.diagonal(guess, penalty)
    )
    error = program.errors(first, program.estimates(point, first), v.where(pressed, 0, slope))[0]
    eps, of_rows = model.precision.eps, (weight * returns.resource**2).sum()
    rounding = (
        eps**2 * v.dot(sizes / stiffness, sizes) + max(eps, model.rounding / 30) ** 2 * of_rows
    )
    applies = active & coupling.applies

    def unsolved(s: _State) -> Array:
        """The first error may be mostly the multipliers', so the step's own size counts too."""
        size = jnp.minimum(error, jnp.abs(v.dot(s.point.grad - model.grad, s.point.move)))
        goal = (_ACCURACY * coupling.accuracy) ** 2 * jnp.maximum(size, _LEAST_SIZE * error)
        return applies & (s.error > goal + rounding)

    start = _State(point, first, zeros, zeros, error + jnp.inf, error, jnp.int32(0))
    s = loop(lambda s: unsolved(s) & (s.steps < _MAX_PRODUCTS), program.improved, start, active)

    h = v.where(applies, stiffness, coupling.diagonal)
    # Without the slope that is left, which a poor diagonal would magnify.
    mu, pressure = program.estimates(s.point, s.lagrangian)
    grad = v.where(applies & (s.steps > 0), -jac.rmv(mu) - pressure - h * s.point.move, model.grad)
    last = model._replace(grad=grad, curvature=Curvature(h, None, None))
    mu = jnp.where(s.steps > 0, mu, guess)
    end = sparse.allocate(last, equality, mu, returns, most, test, active)
    mu = jnp.where(end.proven, end.weights, end.allocation.mu)
    plan = Allocation(end.allocation.move, mu, end.proven)
    value = v.dot(
        model.grad + jac.rmv(plan.mu) + coupling.hessian(plan.move).or_zero() / 2, plan.move
    )
    products = jnp.where(applies, s.steps + 1, 0)
    return Result(plan, value, ~unsolved(s), products, products)
