"""A call that keeps its own 64-bit mode, and can wait for its device until it is lowered.

JAX runs the rules of `vmap`, `grad` and lowering long after a function was traced, in whatever mode
then holds. So the call is a primitive, each of whose rules restores the mode, transforms the body
and seals it again. `checkify` does not look inside, where the solver computes NaN that it drops.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .._arrays.target import Target, current, is_sharded, targeting
from . import program
from .modes import is_staged, is_x64, lenient
from .simplify import simplified

T = TypeVar("T")

sealed_p = core.Primitive("sealed")
sealed_p.multiple_results = True
sealed_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def in_x64(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` in 64-bit mode. Its arguments and results must suit the caller's mode."""
    if is_x64() or (not is_staged() and all(map(program.is_concrete, jax.tree.leaves(args)))):
        with jax.enable_x64(True):
            return function(*args)
    return _reporting(lambda: function(*args), True)


def per_device(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, traced for a CPU now and again if it is lowered for another device.

    It must close over no traced value.
    """
    leaves, treedef = jax.tree.flatten(args)
    target = current()._replace(sharded=is_sharded(args))

    def flat(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(treedef, leaves))

    with targeting(target):
        return _reporting(flat, is_x64(), leaves, target)


def _reporting(
    function: Callable[..., T], x64: bool, args: Sequence[Any] = (), target: Target | None = None
) -> T:
    error, results = _sealed(function, x64, args, target)
    if error is not None:
        checkify.check_error(error)
    return cast(T, results)


def _sealed(
    function: Callable[..., Any], x64: bool, args: Sequence[Any] = (), target: Target | None = None
) -> tuple[Any, Any]:
    """The error from the user's own `checkify.check`, if there is one; and the results."""

    def traced(function: Callable[..., Any]) -> tuple[core.ClosedJaxpr, Any]:
        with jax.enable_x64(x64), lenient():
            return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)

    def whole(*args: Array) -> tuple[Any, Any]:
        if not checks:
            return None, function(*args)
        error, results = checkify.checkify(function)(*args)
        return jax.tree.map(lambda a: a.astype(canonical.get(a.dtype, a.dtype)), error), results

    canonical = {jnp.dtype(t): jax.dtypes.canonicalize_dtype(t) for t in (float, int)}
    checks = False
    closed, shapes = traced(whole)
    if checks := any("Error" in type(effect).__name__ for effect in closed.effects):
        closed, shapes = traced(whole)
    body, live = _without_tracers(closed)
    again = None if target is None or live else (target, lambda *a: jax.tree.leaves(whole(*a)))
    results = sealed_p.bind(*live, *args, body=body, x64=x64, again=again)
    return cast(tuple[Any, Any], jax.tree.unflatten(jax.tree.structure(shapes), results))


def _without_tracers(closed: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[Any]]:
    """With the traced values that it closes over as its first arguments."""
    jaxpr = program.bare(closed.jaxpr)
    binders, count = program.binders(jaxpr), len(closed.consts)
    known, live = (
        [i for i, a in enumerate(closed.consts) if isinstance(a, jax.core.Tracer) == traced]
        for traced in (False, True)
    )
    jaxpr = jaxpr.replace(
        constvars=[binders[i] for i in known], invars=[binders[i] for i in live] + binders[count:]
    )
    body = core.ClosedJaxpr(jaxpr, [closed.consts[i] for i in known])
    return body, [closed.consts[i] for i in live]


def _run(*args: Any, body: core.ClosedJaxpr, x64: bool, again: Any) -> Any:
    with jax.enable_x64(x64), lenient():
        return program.function_of(body)(*args)


def _types(*_: Any, body: core.ClosedJaxpr, **__: Any) -> tuple[Any, Any]:
    # A ref that is made inside the body is gone once that is lowered.
    effects = {e for e in body.effects if "MutableArray" not in type(e).__name__}
    return body.out_avals, effects


def _lower(cpu: bool, ctx: Any, *args: Any, body: core.ClosedJaxpr, x64: bool, again: Any) -> Any:
    devices = getattr(ctx.module_context.axis_context, "num_devices", 1)
    target = Target(cpu, devices > 1 or (again is not None and again[0].sharded))
    with jax.enable_x64(x64), lenient(), targeting(target):
        if again is not None and target != again[0]:
            body = jax.make_jaxpr(again[1])(*ctx.avals_in)
        function = program.function_of(simplified(body))
        return mlir.lower_fun(function, multiple_results=True)(ctx, *args)


def _batch(axis: Any, args: Any, axes: Any, *, body: Any, x64: bool, again: Any) -> tuple[Any, Any]:
    named = any(getattr(effect, "name", None) == axis.name for effect in body.effects)
    if not named and all(a is None for a in axes):
        results = sealed_p.bind(*args, body=body, x64=x64, again=again)
        return results, [None] * len(results)

    def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
        names = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
        return jax.vmap(function, tuple(axes), axis_size=axis.size, **names)

    avals = list(map(jax.typeof, args))
    with jax.enable_x64(x64), lenient(), targeting(current() if again is None else again[0]):
        body = jax.make_jaxpr(mapped(program.function_of(body)))(*avals)
    again = again and (again[0], mapped(again[1]))
    results = sealed_p.bind(*args, body=body, x64=x64, again=again)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, *, body: Any, x64: bool, again: Any) -> tuple[Any, Any]:
    """This runs the body twice, so one that is costly should return no floats."""
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    real = [i for i, a in enumerate(body.out_avals) if jnp.issubdtype(a.dtype, jnp.inexact)]
    results = sealed_p.bind(*primals, body=body, x64=x64, again=again)
    changes = {}
    if real:
        part = program.of_some(program.function_of(body), primals, moving, real)
        points, directions = ([each[i] for i in moving] for each in (primals, tangents))
        pushed = _sealed(lambda: jax.jvp(part, points, directions)[1], x64)[1]
        changes = dict(zip(real, pushed, strict=True))
    zeros = (ad.Zero(a.to_tangent_aval()) for a in body.out_avals)
    return results, [changes.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *args: Any, body: Any, x64: bool, again: Any) -> list[Any]:
    linear = [i for i, a in enumerate(args) if ad.is_undefined_primal(a)]
    used = [i for i, c in enumerate(cotangents) if not isinstance(c, ad.Zero)]
    if not used:
        return [None] * len(args)
    part = program.of_some(program.function_of(body), args, linear, used)
    avals, given = [args[i].aval for i in linear], [cotangents[i] for i in used]
    pulled = _sealed(lambda: jax.linear_transpose(part, *avals)(given), x64)[1]
    return list(map(dict(zip(linear, pulled, strict=True)).get, range(len(args))))


sealed_p.def_impl(_run)
sealed_p.def_effectful_abstract_eval(_types)
mlir.register_lowering(sealed_p, functools.partial(_lower, False))
mlir.register_lowering(sealed_p, functools.partial(_lower, True), platform="cpu")
batching.fancy_primitive_batchers[sealed_p] = _batch
ad.primitive_jvps[sealed_p] = _jvp
ad.primitive_transposes[sealed_p] = _transpose
