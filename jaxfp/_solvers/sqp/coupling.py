"""The resizing step for coupled variables: a primal-dual active-set method.

The step minimises the quadratic model t . B t / 2 - (h t(mu)) . t in the formula's parameter t,
within the move limits and the constraint. Each round resizes, which picks the free variables
and mu, and then runs conjugate gradients on those. The result shifts each variable's t by what
the others' moves do to its slope, so that the next resizing lands on it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import loop, select
from ..._arrays.vec import Vec
from ..._linalg.basis import orthonormal
from ..._linalg.cg import Iterate, conjugate_gradients
from ..._nlp import Hessian
from ..._resizing.elastic import allocate
from ..._resizing.formula import Model
from ..._resizing.multiplier import Allocation

# An active set that still changes after this many rounds may be cycling.
_ROUNDS = 6
_MAX_PRODUCTS = 200
# Conjugate gradients stop once this part of the step's squared length lies beyond the limits.
_OUTSIDE = 0.3
# The rounds end when the limits change the model's value by less than this part of it.
_SETTLED = 0.1
# They surely do if they change the step by a squared length of this part of that value.
_LANDED = 1e-8


class Coupling(NamedTuple):
    hessian: Hessian  # B
    diagonal: Vec  # the curvature in t that the separable model stands for
    accuracy: Array | float  # how closely to solve, relative to the step
    caution: Array | None  # the part of the separable model's step that the first round tries
    applies: Array  # otherwise the step is the separable model's
    final: Array | bool = False  # the point has passed the KKT test, and so needs an exact step
    expected: Array | int = 0  # the last step's `effort`
    reach: Vec | None = None  # see `conjugate_gradients`. None if B is positive definite


class Result(NamedTuple):
    allocation: Allocation
    value: Array  # of the model there
    settled: Array  # the active set came to rest
    products: Array
    effort: Array  # the products that conjugate gradients need
    concave: Array  # they met negative curvature

    @classmethod
    def blank(cls, model: Model, mu: Array) -> "Result":
        zero, no, count = jnp.zeros((), mu.dtype), jnp.asarray(False), jnp.int32(0)
        return cls(Allocation(v.full_like(model.grad, 0), mu, no), zero, no, count, count, no)


class _Round(NamedTuple):
    result: Result  # the best step so far
    last: Array  # the multipliers of the last round
    guess: Array  # of the next
    shift: Vec
    reached: Vec  # by the last conjugate gradients
    expected: Array  # the value there
    gradient: Array  # the squared norm of the first round's, along the constraint
    number: Array
    done: Array


def solve(
    model: Model,
    coupling: Coupling,
    equality: Any,
    guess: Array,
    scale: Array,
    row_scale: Array,
    active: Array,
) -> Result:
    p, shape = model.precision, model.curvature.shape
    limit = min(2 * model.grad.size + 2, _MAX_PRODUCTS)
    # Conjugate gradients work in units where the separable model's curvature is 1.
    root = v.sqrt(coupling.diagonal)

    def scaled(move: Vec) -> Vec:
        return (move if shape is None else v.inverse_box_cox(shape.p, move)) * root

    down, up = scaled(model.limits.down), scaled(model.limits.up)
    reach = coupling.reach and coupling.reach * root

    def improve(s: _Round) -> _Round:
        side = jnp.where(s.last * scale < 0, -scale, scale)
        plan = allocate(model._replace(shift=s.shift), equality, s.guess, side, row_scale, ~s.done)
        going = ~s.done & coupling.applies & ~plan.infeasible

        t, rhs = scaled(plan.move), model.at(plan.mu) * root
        usable = v.isfinite(t) & (abs(rhs) < p.huge)
        t, rhs = v.where(usable, t, 0), v.where(usable, rhs, 0)
        low, high = plan.move <= model.limits.down, plan.move >= model.limits.up
        free = usable & ~(low | high)
        binds = ((plan.mu != 0) | equality).astype(scale.dtype)
        normals = v.where(free, model.jac / root, 0).scaled(binds)
        basis = orthonormal(normals)

        def apply(u: Vec) -> Vec:
            return v.where(usable, coupling.hessian(u / root) / root, 0)

        def project(u: Vec) -> Vec:
            return basis.without(v.where(free, u, 0))

        projected = project(rhs)
        gradient = jnp.where(s.number == 0, (projected * projected).sum(), s.gradient)

        def settled(c: Iterate) -> Array:
            """Whether the limits have left the last round's solution nearly as it was."""
            return jnp.abs(c.first_value - s.expected) <= _SETTLED * -c.first_value

        def running(c: Iterate) -> Array:
            beyond = c.x - v.clip(c.x, down, up)
            inside = v.dot(beyond, beyond) <= _OUTSIDE * v.dot(c.x, c.x)
            goal = coupling.accuracy**2 * jnp.minimum(jnp.abs(c.value), gradient)
            sound = ((c.curvature > 0) & inside) | (c.steps == 1)
            return (
                ~settled(c)
                & (s.number < _ROUNDS - 1)
                & sound
                & (c.energy > goal)
                & (c.steps < limit)
            )

        # Where the limits change nothing, the last round's value needs no product to confirm it.
        landed = ((t - s.reached) * (t - s.reached)).sum() < _LANDED * -s.expected
        end = conjugate_gradients(apply, rhs, t, project, running, going & ~landed, reach)
        value, first = (jnp.where(landed, s.expected, a) for a in (end.value, end.first_value))
        end = end._replace(value=value, first_value=first)

        # In case no round settles, keep the best of the steps.
        whole = settled(end) | ~going | ~jnp.isfinite(first)
        better = settled(end) | (first < jnp.minimum(s.result.value, 0)) | (s.number == 0)
        return _Round(
            Result(
                select(better, plan, s.result.allocation),
                jnp.where(better, first, s.result.value),
                whole,
                s.result.products + end.steps.astype(jnp.int32),
                s.result.effort,
                s.result.concave | (end.curvature < 0),
            ),
            plan.mu,
            # Several rows may be dependent on this face, and their change then means nothing.
            plan.mu if plan.mu.ndim else plan.mu + jnp.nan_to_num(basis.weights(end.residual)),
            (end.x + end.residual - project(end.residual) - rhs) / root,
            end.x,
            end.value,
            gradient,
            s.number + 1,
            whole | (s.number >= _ROUNDS - 1) | ~jnp.isfinite(end.value),
        )

    blank = Result.blank(model, guess)
    zero, zeros = blank.value, blank.allocation.move
    shift = zeros if coupling.caution is None else model.at(guess) * (coupling.caution - 1)
    start = _Round(blank, guess, guess, shift.or_zero(), zeros, zero + jnp.nan, zero, zero, ~active)
    end = loop(lambda s: ~s.done, improve, start, active).result
    return end._replace(effort=jnp.where(end.settled, end.products, _MAX_PRODUCTS))
