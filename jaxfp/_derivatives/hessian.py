"""Products with the Lagrangian's second derivatives, by autodiff or else by differences."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._arrays import vec as v
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._tracing import program
from .linear import symmetric_solve

T = TypeVar("T")

_FIRST_ORDER_ONLY = (
    "Second derivatives of the solution need derivatives of the gradients of f and g, and JAX "
    "cannot take those here (a callback, a while_loop or a ref?). First derivatives do work."
)
# What JAX raises for a callback, a loop or a ref that it cannot differentiate.
NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError, AttributeError)


class Hessian(NamedTuple):
    in_x: Callable[[Vec], Vec]  # the change in grad_x L for a change in x
    mixed: Callable[[Vec, list[Array]], Vec]  # the same, with a change in the parameters too
    exact: bool


def hessian_of(
    slopes: Callable[[Any, Any], Any],
    layout: Layout,
    x: Vec,
    parameters: list[Array],
    box: Callable[[Any], Any],
) -> Hessian:
    """`slopes` gives L's in the leaves of x and in the parameters, which `box` maps to bounds."""

    def gradient(x: Vec, parameters: Any) -> tuple[Vec, Any]:
        in_x, in_parameters = slopes(layout.unpack(x), parameters)
        return layout.pack(in_x), in_parameters

    # The Hessian is symmetric, so a pullback gives its product; unlike a jvp, that
    # also works through a custom_vjp.
    try:
        pull = by_reverse_mode(lambda: jax.vjp(lambda x: gradient(x, parameters), x)[1])
        pull_x = by_reverse_mode(lambda: jax.vjp(lambda x: gradient(x, parameters)[0], x)[1])
        jax.eval_shape(lambda: jax.linear_transpose(pull, (x, parameters))((x,)))
    except NO_DERIVATIVE:
        return _by_differences(gradient, x, parameters, *map(layout.pack, box(parameters)))
    return Hessian(lambda dx: pull_x(dx)[0], lambda *change: pull(change)[0], exact=True)


def by_reverse_mode(compute: Callable[[], T]) -> T:
    """`compute()`, with a forward derivative made from reverse ones, as a custom_vjp requires."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = program.bare(closed.jaxpr)

    def raw(*numbers: Array) -> list[Array]:
        return program.run(jaxpr, numbers, ())

    def rule(numbers: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def of_moving(*values: Array) -> list[Array]:
            changed = dict(zip(moving, values, strict=True))
            return raw(*(changed.get(i, a) for i, a in enumerate(numbers)))

        try:
            out, pull = jax.vjp(of_moving, *(numbers[i] for i in moving))
            push = jax.vjp(pull, list(map(_zero_cotangent, out)))[1]
        except NO_DERIVATIVE as error:
            raise TypeError(_FIRST_ORDER_ONLY) from error
        return out, push(tuple(tangents[i] for i in moving))[0]

    wrapped = jax.custom_jvp(raw)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), wrapped(*closed.consts))


def _zero_cotangent(a: Array) -> Any:
    inexact = jnp.issubdtype(a.dtype, jnp.inexact)
    return jnp.zeros_like(a) if inexact else np.zeros(a.shape, jax.dtypes.float0)


def _by_differences(
    gradient: Callable[..., Any], x: Vec, parameters: list[Array], lower: Vec, upper: Vec
) -> Hessian:
    """For a black-box gradient. Second derivatives fail earlier, in `by_reverse_mode`."""
    x, parameters, lower, upper = lax.stop_gradient((x, parameters, lower, upper))
    length = Precision.of(x.dtype).eps ** (1 / 3)

    def product(change: Any) -> Any:
        def scale(a: Array) -> Array:
            return jnp.where(a == 0, jnp.where(jnp.any(a != 0), jnp.abs(a).max(), 1), jnp.abs(a))

        ratios = jax.tree.map(
            lambda d, a: jnp.max(jnp.abs(d) / scale(a), initial=0), change, (x, parameters)
        )
        largest = jnp.max(jnp.stack(jax.tree.leaves(ratios)))
        step = length / jnp.where(largest > 0, largest, 1)
        # Each variable is differenced over the part of [-step, step] that stays in the box.
        dx = change[0] * step
        ahead, behind = v.clip(x + dx, lower, upper), v.clip(x - dx, lower, upper)
        tight = ~v.equal(ahead, x + dx) | ~v.equal(behind, x - dx)
        shift = v.where(tight, v.where(v.equal(ahead, x + dx), dx, -dx), 0)
        ends = [
            gradient(
                v.clip(x + shift + dx * side, lower, upper),
                [
                    (a + side * step * d).astype(a.dtype)
                    for a, d in zip(parameters, change[1], strict=True)
                ],
            )
            for side in (1, -1)
        ]
        return jax.tree.map(lambda a, b: ((a - b) / (2 * step)).astype(a.dtype), *ends)

    def mixed(dx: Vec, directions: Any) -> Vec:
        # Posed as a symmetric solve, which is how JAX lets a black box be transposed.
        return symmetric_solve(lambda change: change, (dx, directions), product)[0]

    return Hessian(
        lambda dx: product((dx, [jnp.zeros_like(a) for a in parameters]))[0], mixed, exact=False
    )
