"""Derivatives of a solution, from the KKT conditions. The iterations play no part.

On the free variables grad L = 0, and g = 0 for each row that binds, for L = f + mu g.
Differentiating both gives one symmetric linear system for dx and dmu. A variable on a
bound follows that bound. The rule calls the solver again, so it is right to any order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._arrays import vec as v
from .._arrays.control import anchor_of, like, on_mesh_of, select, tie
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._arrays.target import Target, is_sharded, targeting
from .._arrays.vec import Vec
from .._solution import Solution, Status
from .._solvers import choice, interior
from .._solvers.interior.algebra import Algebra, Dense, Sparse
from .._tracing import jacobian, lapack, program
from .._tracing.curvature import choose_curvature
from .._tracing.functions import Functions
from .._tracing.linear import jacobian as products_of
from .._tracing.modes import lenient
from .._tracing.patterns import Known
from .._tracing.sparsity import by_products, is_small_quadratic, rows
from .._tracing.stops import unstopped
from .._tracing.structure import prove
from . import kinks, linear
from .hessian import by_reverse_mode, hessian_of

# An unfinished solve with a residual below eps to this power is near enough to differentiate.
_NEAR_ENOUGH = 0.4


def differentiable(
    solve: Callable[..., Solution], functions: Functions, equality: Any
) -> Callable[..., Solution]:
    """Attach the rule to `solve(numbers, lower, upper, x0, limits)`, which works on leaves."""
    wrapped = jax.custom_jvp(lenient()(lambda *inputs: solve(*inputs)))

    @lenient()
    def rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        # Not `wrapped`: that cycle would keep JAX's copies of the user's arrays alive, and stale.
        sol = differentiable(solve, functions, equality)(*primals)
        still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), sol)
        values, treedef = jax.tree.flatten(primals[:3])
        moving = {
            i: t
            for i, t in enumerate(jax.tree.leaves(tangents[:3]))
            if not isinstance(t, SymbolicZero)
        }
        if not moving:
            return sol, still

        near = sol.residual <= Precision.of(sol.fun.dtype).eps ** _NEAR_ENOUGH
        for status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.IMPRECISE):
            near &= sol.status != status
        good = sol.success | near
        # Cut a failed lane off on both sides, so that its NaNs cannot reach a shared parameter.
        parameters = [_gate(good, values[i]) for i in moving]
        directions = [jnp.where(good, t, 0) for t in moving.values()]

        def data(parameters: Any) -> Any:
            changed = dict(zip(moving, parameters, strict=True))
            return jax.tree.unflatten(treedef, [changed.get(i, a) for i, a in enumerate(values)])

        x, mu = _gate(good, (sol.x, sol.multiplier))
        point = dataclasses.replace(sol, x=x, multiplier=mu)
        with on_mesh_of(primals), targeting(Target(sharded=is_sharded(primals, x))):
            changes_of = (
                lapack.in_groups(_changes) if lapack.is_called(*functions.programs) else _changes
            )
            changes = changes_of(functions, data, parameters, directions, point, equality, good)
        trace = sum(jnp.sum(t).real.astype(sol.fun.dtype) for t in moving.values())
        changes = jax.tree.map(
            lambda d: jnp.where(good, d, 0) + _nan_if_failed(good, jnp.zeros_like(d) + trace),
            changes,
        )
        return sol, dataclasses.replace(still, **changes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _changes(
    functions: Functions,
    data: Callable[[Any], Any],
    parameters: list[Array],
    directions: list[Array],
    sol: Solution,
    equality: Any,
    good: Array,
) -> dict[str, Any]:
    """The tangents of a solution. `data` maps the parameters to (numbers, lower, upper)."""
    mu, numbers = sol.multiplier, data(parameters)[0]
    staged, known = program.stage(
        functools.partial(functions.slopes, lax.stop_gradient(numbers)),
        *functions.weights(sol.x[0]),
        *sol.x,
    )
    jaxpr, structure = staged.jaxpr, prove(staged.jaxpr)
    may_factor = rows(jaxpr) > 1 or is_small_quadratic(jaxpr, structure)
    algebra = _factored(staged, known, len(sol.x)) if may_factor else None
    layout = Layout.of(sol.x) if algebra is None else Layout.gathered(sol.x)
    at_lower, at_upper = layout.pack(sol.at_lower), layout.pack(sol.at_upper)
    weights = [jnp.ones_like(mu)] if mu.ndim else []
    slopes = program.run(jaxpr, known, [*weights, *lax.stop_gradient(sol.x)])[2:]
    singular = ~v.isfinite(layout.pack(slopes[: len(sol.x)]) + layout.pack(slopes[len(sol.x) :]))
    held = None
    if structure.piecewise:  # as in the solve, the slope that counts is the one just inside
        singular |= ~v.equal(at_lower, at_upper)
        held = kinks.held(functions, lambda p: data(p)[0], parameters, directions, sol)
    x = _off_singular_bounds(layout.pack(sol.x), singular, at_upper & ~at_lower)
    dlower, dupper = (
        layout.pack(d) for d in jax.jvp(lambda p: data(p)[1:], (parameters,), (directions,))[1]
    )
    if held is not None:
        x, structure = x + held.shift, held.structure
        at_lower, dlower = at_lower | held.below, v.where(held.below, held.change, dlower)
        at_upper, dupper = at_upper | held.above, v.where(held.above, held.change, dupper)
    leaves, sparse = (
        layout.unpack(x),
        isinstance(algebra, Sparse) or by_products(jaxpr, structure.separable),
    )

    def constraint(leaves: Any, parameters: Any) -> Array:
        return functions.constraint(data(parameters)[0], leaves)

    def lagrangian(leaves: Any, parameters: Any) -> Array:
        f = functions.objective(data(parameters)[0], leaves)
        return f + (mu * constraint(leaves, parameters)).sum()

    def gradients(leaves: Any, parameters: Any) -> Any:
        return unstopped(lambda *x: jax.grad(lagrangian, (0, 1))(list(x), parameters), *leaves)

    def weighted(weights: Array) -> Vec:
        g, pull = jax.vjp(lambda x: constraint(x, parameters), leaves)
        return layout.pack(pull(like(g, weights))[0])

    def first_derivatives() -> tuple[Any, Any, Any]:
        slopes = gradients(leaves, parameters)
        jac = [] if sparse else jacobian.of(lambda *x: constraint(x, parameters), leaves)
        # The transpose of the pullback, since g may have only a reverse derivative.
        g, pull = jax.vjp(lambda p: constraint(leaves, p), parameters)
        return slopes, jac, jax.vjp(pull, jnp.zeros_like(g))[1]

    (slope, slope_in_parameters), jac, push = by_reverse_mode(first_derivatives)
    jac = products_of(weighted, x, mu) if sparse else layout.pack(jac, mu.shape)
    slope, jac = layout.pack(slope), jac.or_zero()
    cost = jac.rmv(mu)

    free = _free(at_lower, at_upper, slope, cost, sol.residual)
    normal = jac.without(~free)
    binds = ((mu != 0) | np.asarray(equality)) & (abs(normal).mv(v.full_like(x, 1)) > 0)
    normal = normal.scaled(binds.astype(mu.dtype))

    follows_upper = at_upper & (~at_lower | (slope < 0))
    carried = v.where(free, 0, v.where(follows_upper, dupper, dlower))

    def dot(gradient: list[Array]) -> Array:
        terms = (jnp.sum(a * b).real for a, b in zip(gradient, directions, strict=True))
        return jnp.asarray(sum(terms), mu.dtype)

    def along(gradient: Vec, dx: Vec) -> Array:
        return (gradient.or_zero() * dx).sum()

    hessian = hessian_of(gradients, layout, x, parameters, lambda p: data(p)[1:])
    dconstraint = push((directions,))[0] + jac.mv(carried)
    rhs = (
        v.where(free & good, -hessian.mixed(carried, directions), 0),
        jnp.where(binds & good, -dconstraint, 0),
    )

    def matvec(u: tuple[Vec, Array]) -> tuple[Vec, Array]:
        bent = hessian.in_x(v.where(free, u[0], 0)) + normal.rmv(u[1])
        return v.where(free, bent, u[0]), jnp.where(binds, normal.mv(u[0]), u[1])

    @lapack.in_groups
    def solve(u: tuple[Vec, Array]) -> tuple[Vec, Array]:
        anchor = anchor_of(u, x, good)
        top, border = tie(anchor, (v.where(free & good, u[0], 0), jnp.where(binds & good, u[1], 0)))
        length = tie(anchor, v.where(abs(x) > Precision.of(x.dtype).negligible, abs(x), 1))
        usual, inside = abs(normal).rmv(jnp.abs(mu)) / length, free & good
        normals = normal.without(~inside)

        def bend(u: Vec) -> Vec:
            return hessian.in_x(v.where(inside, u, 0))

        if algebra is not None and hessian.exact:
            move, dmu = interior.solve_on_face(
                algebra,
                lambda w: weighted(w.reshape(mu.shape)).blocks[0],
                lambda d: hessian.in_x(Vec((d,))).blocks[0],
                (x.blocks[0], mu.ravel(), (slope - cost).blocks[0]),
                (inside.blocks[0], (binds & good).ravel()),
                (top.blocks[0], border.ravel()),
            )
            dx, dmu = Vec((move,)), dmu.reshape(mu.shape)
        elif structure.separable and not mu.ndim:
            diagonal = linear.Diagonal(bend(length) / length, usual, inside)
            dx, dmu = linear.solve_separable(normals, diagonal, top, border)
        else:
            sizes = bend(length) / length if structure.separable else linear.probed(bend, length)
            diagonal = linear.Diagonal(sizes, usual, inside)
            # Products that come from differences earn a looser tolerance.
            accuracy = float(jnp.finfo(x.dtype).eps) ** (0.8 if hessian.exact else 0.55)
            dx, dmu = linear.solve_bordered(normals, hessian.in_x, diagonal, top, border, accuracy)
        # Exactly nothing comes of nothing, whatever the Hessian holds.
        asked = (~v.equal(top, 0)).any() | (border != 0).any()
        dx, dmu = select(asked, (dx, dmu), (top, border))
        return v.where(free, dx, u[0]), jnp.where(binds, dmu, u[1])

    dx, dmu = linear.symmetric_solve(matvec, rhs, lambda u: program.call_cached(solve, u))
    return {
        "x": layout.unpack(dx + carried),
        "multiplier": dmu,
        # By the envelope theorem, f needs no second derivative and no linear solve.
        "fun": dot(slope_in_parameters) + along(slope, carried),
        "constraint": jnp.where(binds, 0, dconstraint + jac.without(~free).mv(dx)),
    }


def _factored(slopes: program.Program, numbers: list[Array], leaves: int) -> Algebra | None:
    """The factor that the interior-point solver takes for this problem, if any."""
    slopes, exact = choose_curvature(slopes, "auto", leaves)
    algebra = choice.of(slopes, Known(numbers)).algebra_in_use() if exact else None
    if isinstance(algebra, Sparse):
        return algebra.whole()
    return algebra if isinstance(algebra, Dense) else None


def _off_singular_bounds(x: Vec, singular: Vec, downward: Vec) -> Vec:
    """Step just away from an infinite slope, which would turn every 0 * slope into NaN."""
    eps = Precision.of(x.dtype).eps
    step = lax.stop_gradient(2 * eps * abs(x) + eps**2)
    return x + v.where(singular, v.where(downward, -step, step), 0)


def _free(at_lower: Vec, at_upper: Vec, slope: Vec, cost: Vec, residual: Array) -> Vec:
    """The variables that adjust. At a vertex, those that the next unit of resource goes to."""
    inside = ~at_lower & ~at_upper
    noise = Precision.of(slope.dtype).noise
    marginal = ~(at_lower & at_upper) & (abs(slope) < (4 * residual + noise) * abs(cost))
    # Where one variable could take more and another give it back, choose the taker.
    takes = marginal & v.equal(at_lower, cost > 0)
    marginal = takes | (marginal & ~takes.any())
    return inside | (marginal & ~(inside & (abs(cost) > 0)).any())


def _gate(good: Array, tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.where(good, a, lax.stop_gradient(a)), tree)


def _nan_if_failed(good: Array, tangent: Array) -> Array:
    """Zero for a good solve. For a failed one NaN, except for a cotangent of exactly zero."""
    return lax.custom_linear_solve(
        lambda t: t,
        tie(good, tangent),
        solve=lambda _, t: _zero_or_nan(good, t),
        transpose_solve=lambda _, t: _zero_or_nan(good | (t == 0), t),
    )


@jax.jit  # so that `debug_nans` sees the result alone
def _zero_or_nan(zero: Array, like: Array) -> Array:
    return jnp.where(zero, jnp.zeros_like(like), jnp.nan)
