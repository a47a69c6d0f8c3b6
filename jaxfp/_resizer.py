"""One step of a method as an optax transformation, for those who own their loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from . import _inputs, _stored
from ._arrays import vec as v
from ._arrays.control import select
from ._arrays.layout import Layout
from ._arrays.precision import Precision
from ._arrays.vec import Vec
from ._constraints import Constraints, Flags
from ._nlp import Box, Problem
from ._solution import RUNNING, Status
from ._solvers.adaptive import Adaptive
from ._solvers.general.method import Evaluation, Method
from ._solvers.general.start import retreat
from ._tracing import jacobian, lapack, program
from ._tracing.functions import Functions
from ._tracing.modes import lenient
from ._tracing.sealed import per_device
from ._tracing.sparsity import check_dense
from ._tracing.structure import Structure, prove


class ResizerState(NamedTuple):
    """The state of `resizer`: plain arrays, whose form depends on g only by its size."""

    steps: Array  #: updates made from finite gradients
    status: Array  #: `Status.SUCCESS` if the last step was taken; otherwise why it was not
    start: Any  #: the first point, shaped like the parameters
    method: dict[str, Array]  #: what the method remembers, by name


jax.export.register_namedtuple_serialization(ResizerState, serialized_name="jaxfp.ResizerState")


def resizer(
    g: Callable[[Any], Any] | None,
    *,
    lower: Any = 0.0,
    upper: Any = jnp.inf,
    equality: Any = False,
    method: Method = Adaptive(),  # noqa: B008 (frozen)
) -> optax.GradientTransformationExtraArgs:
    """The step that `minimize` loops over, as an optax transformation.

    Call `update(grads, state, params, value=f_value)` with the gradient and value of f
    at `params`, and add the result with `optax.apply_updates`. There is no learning
    rate: put it last in an `optax.chain`. It never stops by itself, and `Adaptive`
    may step back from a trial point, so keep the best point that you have seen.

    Args:
        g: The constraints, a function of the parameters, as in `minimize`.
        lower: Bounds, as in `minimize`.
        upper: Likewise.
        equality: Likewise.
        method: Any method that `minimize` takes. `Adaptive` takes its curvature from secants.
    """
    _inputs.check_method(method)
    Constraints.check_flags(equality)
    if method.curvature == "exact":
        raise ValueError(
            'resizer sees only the gradient of f, so it cannot use curvature="exact". '
            "Use Adaptive(), or jaxfp.minimize."
        )

    def box(leaves: list[Array], treedef: Any, layout: Layout) -> tuple[Vec, Vec]:
        low, high = _inputs.bounds(lower, upper, leaves, treedef)
        return layout.pack(list(map(jnp.asarray, low))), layout.pack(list(map(jnp.asarray, high)))

    @lenient()
    def init(params: chex.ArrayTree) -> ResizerState:
        steps, status = jnp.int32(0), jnp.int32(Status.SUCCESS)
        if not jax.tree.leaves(params):  # `tree_map_params` asks so where the parameters go
            return ResizerState(steps, status, params, cast(Any, steps))
        leaves, treedef = _inputs.variables(params)
        layout = Layout(tuple(a.shape for a in leaves), False)
        start = v.clip(layout.pack(leaves), *box(leaves, treedef, layout)).blocks
        constraint = Constraints(g, treedef, ())
        program.trace(constraint, *leaves)
        check_dense(constraint.count, "for resizer")
        memory = blank(method, start, constraint.equalities(equality, method))
        return ResizerState(steps, status, treedef.unflatten(start), memory)

    @lenient()
    def update(
        grads: Any, state: Any, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple[Any, ResizerState]:
        if params is None or value is None:
            raise ValueError(
                "resizer needs the point and f there: update(grads, state, params, value=f_value)."
            )
        if jax.tree.map(jnp.shape, grads) != jax.tree.map(jnp.shape, params):
            message = "grads must be shaped like params"
            chex.assert_trees_all_equal_shapes(grads, params, custom_message=message)
            raise AssertionError(message)  # chex names the leaf, unless its asserts are disabled
        leaves, treedef = _inputs.variables(params)
        start, form = jax.tree.flatten(state.start)
        # A state of stored format 1 may hold all leaves joined in one block.
        stored = Layout(tuple(a.shape for a in leaves), len(start) < len(leaves))
        layout = stored if stored.joined else Layout.of(leaves)
        low, high = box(leaves, treedef, layout)
        given = layout.pack(leaves)
        constraint = Constraints(g, treedef, ())
        level, dg, linear = _linearise(constraint, layout.unpack(v.clip(given, low, high)))
        df = layout.pack([jnp.asarray(a, given.dtype) for a in jax.tree.leaves(grads)])
        values = given, jnp.asarray(value, given.dtype), level, df, layout.pack(dg, level.shape)
        flags, state = constraint.equalities(equality, method), state._replace(start=start)
        change, state = _update(method, flags, linear, stored, layout, low, high, values, state)
        updates = jax.tree.unflatten(jax.tree.structure(params), layout.unpack(change))
        return updates, state._replace(start=jax.tree.unflatten(form, state.start))

    return optax.GradientTransformationExtraArgs(init, update)


def _linearise(g: Callable[..., Array], leaves: list[Array]) -> tuple[Array, list[Array], bool]:
    """g, its gradient, and whether that is constant."""
    functions, numbers = Functions.trace(lambda *a: jnp.zeros((), a[0].dtype), g, leaves)
    weights = functions.weights(leaves[0])
    jaxpr, known = program.trace(functools.partial(functions.slopes, numbers), *weights, *leaves)
    if weights:
        _, level, *slopes = jacobian.run(jaxpr, known, len(weights[0]), leaves)
    else:
        _, level, *slopes = program.run(jaxpr, known, leaves)
    return level, slopes[len(leaves) :], prove(jaxpr).linear


def blank(method: Method, start: Sequence[Array], equality: Any = False) -> dict[str, Array]:
    """What a method remembers before its first step, with room for a curved g."""
    return dict(_blank(method, tuple(start), equality))


@functools.partial(jax.jit, static_argnums=(0, 2))
def _blank(method: Method, start: tuple[Array, ...], equality: Any) -> dict[str, Array]:
    def init(x: Vec) -> dict[str, Array]:
        return _stored.write(method.init(Problem.of(Box(x, x), x, equality, Structure())))

    memory = per_device(init, Vec(start))
    zeros = {name: jnp.zeros_like(a, a.dtype) for name, a in memory.items()}
    return zeros | {"started": jnp.asarray(False)}


def _relaid(state: ResizerState, old: Layout, new: Layout) -> ResizerState:
    """The state with its vectors in another layout."""
    if old == new:
        return state

    def relaid(blocks: Sequence[Array]) -> tuple[Array, ...]:
        leaves = old.unpack(Vec(tuple(blocks)))
        return new.pack(leaves, leaves[0].shape[: leaves[0].ndim - len(old.shapes[0])]).blocks

    memory = {name: a for name, a in state.method.items() if ".blocks." not in name}
    for stem in (name[:-1] for name in state.method if name.endswith(".blocks.0")):
        blocks = relaid([state.method[f"{stem}{i}"] for i in range(len(state.start))])
        memory |= {f"{stem}{i}": a for i, a in enumerate(blocks)}
    return state._replace(start=relaid(state.start), method=memory)


@functools.partial(jax.jit, static_argnums=range(5))
def _update(
    method: Method,
    equality: bool | Flags,
    linear: bool,
    stored: Layout,
    layout: Layout,
    lower: Vec,
    upper: Vec,
    values: tuple[Vec, Array, Array, Vec, Vec],
    state: ResizerState,
) -> tuple[Vec, ResizerState]:
    given, state = values[0], _relaid(state, stored, layout)
    # Methods mark what is unknown by NaN, which `debug_nans` must not meet in the state.
    unknown = -Precision.of(given.dtype).largest
    state = _map_floats(lambda a: jnp.where(a == unknown, jnp.nan, a), state)
    step = functools.partial(_step, method, equality, linear)
    x, after = per_device(lambda *a: lapack.in_groups(step)(*a), lower, upper, values, state)
    # A gradient taken outside the box says nothing about the nearest point inside.
    outside = ((given < lower) | (given > upper)).any()
    x = select(outside, v.clip(given, lower, upper), x)
    after = select(outside, state._replace(start=tuple(state.start)), after)
    after = _map_floats(lambda a: jnp.where(jnp.isnan(a), unknown, a), after)
    return _reaching(given, x, lower, upper), _relaid(after, layout, stored)


def _map_floats(fn: Callable[[Array], Array], state: ResizerState) -> ResizerState:
    memory = {k: fn(a) if a.dtype.kind == "f" else a for k, a in state.method.items()}
    return state._replace(method=memory)


def _step(
    method: Method,
    equality: bool | Flags,
    linear: bool,
    lower: Vec,
    upper: Vec,
    values: tuple[Vec, Array, Array, Vec, Vec],
    state: ResizerState,
) -> tuple[Vec, ResizerState]:
    # Nothing is known of f here, so the method finds out for itself if it is separable.
    structure = Structure(linear=linear)
    problem = Problem.of(Box(lower, upper), Vec(tuple(state.start)), equality, structure)
    point = problem.point(*values)
    memory, first = _stored.read(method.init(problem), state.method), ~state.method["started"]
    # Without a finite gradient yet there is nothing to step from, but a bound can be left.
    waiting = first & ~point.finite
    taken = method.step(problem, memory, Evaluation(point), first, ~waiting)
    x = select(waiting, retreat(problem, point, jnp.int32(0)), taken.x)
    status = jnp.where(taken.status == RUNNING, Status.SUCCESS, taken.status)
    status = jnp.where(waiting, Status.NONFINITE, status).astype(jnp.int32)
    kept = (
        state.method | _stored.write(select(waiting, memory, taken.state)) | {"started": ~waiting}
    )
    start = select(waiting, x.blocks, problem.start.blocks)
    return x, ResizerState(state.steps + ~waiting, status, start, kept)


def _reaching(old: Vec, new: Vec, lower: Vec, upper: Vec) -> Vec:
    """new - old, shortened where adding it back would round to outside the box."""
    change = new - old
    landed = jax.lax.optimization_barrier(old + jax.lax.optimization_barrier(change))
    outside = (landed < lower) | (landed > upper)
    inward = v.where(landed < lower, v.full_like(change, jnp.inf), -jnp.inf)
    return v.where(outside, v.lift(jnp.nextafter)(change, inward), change)
