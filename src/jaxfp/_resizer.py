"""One step of a method as an optax transformation, for those who own their loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from . import _inputs, _program
from . import _vec as v
from ._control import select
from ._methods.adaptive import Adaptive
from ._methods.base import Method
from ._problem import Point, Problem
from ._solution import RUNNING, Status
from ._start import retreat
from ._structure import Structure, prove
from ._vec import Layout, Vec


class ResizerState(NamedTuple):
    """The state of `resizer`."""

    steps: Array  #: updates made from finite gradients
    status: Array  #: `Status.SUCCESS` if the last step was taken; otherwise why it was not
    start: Vec
    method: Any


def resizer(
    g: Callable[[Any], ArrayLike],
    *,
    lower: Any = 0.0,
    upper: Any = jnp.inf,
    equality: bool = False,
    method: Method = Adaptive(),  # noqa: B008 (frozen)
) -> optax.GradientTransformationExtraArgs:
    """The step that `minimize` loops over, as an optax transformation.

    Call `update(grads, state, params, value=f_value)` with the gradient and value of f
    at `params`, and add the result with `optax.apply_updates`. There is no learning
    rate: put it last in an `optax.chain`. It never stops by itself, and `Adaptive`
    may step back from a trial point, so keep the best point that you have seen.

    Args:
        g: The constraint, a function of the parameters.
        lower: Bounds, as in `minimize`.
        upper: Likewise.
        equality: Require g = 0.
        method: Any method that `minimize` takes.
    """
    _inputs.check_method(method)
    _inputs.check_flags(equality=equality)

    def observe(
        params: Any, grads: Any, value: Any, start: Vec | None
    ) -> tuple[Problem, Point, Layout, Vec]:
        leaves, treedef = _inputs.variables(params)
        layout = Layout.of(leaves)
        low, high = (
            layout.pack([jnp.asarray(a) for a in side])
            for side in _inputs.bounds(lower, upper, leaves, treedef)
        )
        given = layout.pack(leaves)
        x = v.clip(given, low, high)
        constraint = _inputs.scalar_function(g, "g", treedef, ())

        def slopes(*leaves: Array) -> tuple[Array, ...]:
            level, price = jax.value_and_grad(lambda a: constraint(*a))(leaves)
            return level, level, *price, *price

        jaxpr, numbers = _program.trace(slopes, *leaves)
        level, _, *price = _program.run(jaxpr, numbers, layout.unpack(x))
        # Nothing is known of f here, so the method finds out for itself if it is separable.
        problem = Problem.of(
            low,
            high,
            x if start is None else start,
            equality,
            Structure(False, prove(jaxpr).linear),
        )
        df = layout.pack([jnp.asarray(a, x.dtype) for a in jax.tree.leaves(grads)])
        point = problem.point(
            x, jnp.asarray(value, x.dtype), level, df, layout.pack(price[: len(leaves)])
        )
        return problem, point, layout, given

    def init(params: Any) -> ResizerState:
        leaves = _inputs.variables(params)[0]
        problem, point, _, _ = observe(params, leaves, 0.0, None)
        # Only its shapes matter: the first update, which has a gradient, replaces it.
        blank = jax.tree.map(lambda a: jnp.zeros_like(a, a.dtype), method.init(problem, point))
        return ResizerState(jnp.int32(0), jnp.int32(Status.SUCCESS), point.x, blank)

    def update(
        grads: Any, state: Any, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple[Any, ResizerState]:
        if params is None or value is None:
            raise ValueError(
                "resizer needs the point and f there: update(grads, state, params, value=f_value)."
            )
        chex.assert_trees_all_equal_shapes(
            grads, params, custom_message="grads must be shaped like params"
        )
        problem, point, layout, given = observe(params, grads, value, state.start)
        box = problem.lower, problem.upper, problem.start
        x, state = _step(method, problem.equality, problem.structure, box, point, state)
        updates = _reaching(given, x, problem)
        return jax.tree.unflatten(jax.tree.structure(params), layout.unpack(updates)), state

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _step(
    method: Method,
    equality: bool,
    structure: Structure,
    box: tuple[Vec, Vec, Vec],
    point: Point,
    state: ResizerState,
) -> tuple[Vec, ResizerState]:
    problem = Problem.of(*box, equality, structure)
    fresh = state.steps == 0
    learned = method.learn(problem, state.method, point, False)
    taken = method.step(problem, select(fresh, method.init(problem, point), learned))
    # Without a finite gradient yet there is nothing to step from, but a bound can be left.
    waiting = fresh & ~point.finite
    x = select(waiting, retreat(problem, point, state.steps), taken.x)
    status = jnp.where(
        waiting,
        Status.NONFINITE,
        jnp.where(taken.status == RUNNING, Status.SUCCESS, taken.status),
    )
    start = select(waiting, x, state.start)
    return x, ResizerState(state.steps + ~waiting, status.astype(jnp.int32), start, taken.state)


def _reaching(old: Vec, new: Vec, problem: Problem) -> Vec:
    """new - old, shortened where adding it back would round to outside the box."""
    change = new - old
    landed = jax.lax.optimization_barrier(old + jax.lax.optimization_barrier(change))
    outside = (landed < problem.lower) | (landed > problem.upper)
    inward = v.where(landed < problem.lower, v.full_like(change, jnp.inf), -jnp.inf)
    return v.where(outside, v.lift(jnp.nextafter)(change, inward), change)
