"""Keep batches of LAPACK calls from deadlocking on a CPU.

Before 0.11.1, jaxlib splits a large batch over XLA's threads, and blocks one of them while it
waits. When as many such calls run at once as there are threads, none is left to do the work.
Here a batch runs in groups that are too small to be split. That takes a primitive of our own,
since `vmap` and transposition may come after the solve has been traced.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .._arrays import target
from .._arrays.control import replicated
from . import program

T = TypeVar("T")

_ROUTINES = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal".split()
)
# jaxlib splits a batch from 2e5 operations. It counts at most 10 m n k for a real matrix.
_WORK = 20_000

_grouped_p = core.Primitive("lapack_in_groups")
_grouped_p.multiple_results = True
# A call's body must stay the same object, or JAX would compile it again.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def is_called(*jaxprs: core.Jaxpr) -> bool:
    return any(eqn.primitive.name in _ROUTINES for j in jaxprs for eqn in program.equations(j))


def in_groups(function: Callable[..., T]) -> Callable[..., T]:
    """`function` must return a pytree of arrays. With several devices, batches stay whole."""
    if jax.__version_info__ >= (0, 11, 1) or target.current().sharded:
        return function

    def call(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        results = program.run(_rewrite(program.bare(closed.jaxpr)), closed.consts, ())
        return cast(T, jax.tree.unflatten(jax.tree.structure(shapes), results))

    return call


def _rewrite(value: Any) -> Any:
    """A jaxpr or a parameter of an equation. It is the same object if it calls no routine."""
    if isinstance(value, tuple):
        parts = tuple(map(_rewrite, value))
        if all(map(operator.is_, parts, value)):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else parts
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if value not in _rewritten:
        jaxpr: Any = getattr(value, "jaxpr", value)
        eqns = list(map(_equation, jaxpr.eqns))
        new = jaxpr.replace(eqns=eqns)
        new = new if jaxpr is value else core.ClosedJaxpr(new, cast(Any, value).consts)
        # An entry that held its own key would never be dropped.
        _rewritten[value] = None if all(map(operator.is_, eqns, jaxpr.eqns)) else new
    return _rewritten[value] or value


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if eqn.primitive.name in _ROUTINES:
        params = {"routine": eqn.primitive, "options": tuple(eqn.params.items())}
        return eqn.replace(primitive=_grouped_p, params=params)
    params = {name: _rewrite(a) for name, a in eqn.params.items()}
    same = all(params[name] is a for name, a in eqn.params.items())
    return eqn if same else eqn.replace(params=params)


def _whole(*operands: Any, routine: core.Primitive, options: Any) -> list[Array]:
    results = routine.bind(*operands, **dict(options))
    return list(results) if routine.multiple_results else [results]


def _by_groups(*operands: Array, **params: Any) -> list[Array]:
    """The first operand is a matrix, and all have its batch axes."""
    first, whole = operands[0], functools.partial(_whole, **params)
    batch = first.shape[:-2]
    # The work of a triangular solve grows with its right-hand side, and not with its matrix.
    sized = operands[1:] if params["routine"].name == "triangular_solve" else operands
    work = min(first.shape[-2:]) * max(math.prod(a.shape[len(batch) :]) for a in sized)
    count, most = math.prod(batch), _WORK // max(work * (3 if jnp.iscomplexobj(first) else 1), 1)
    if count <= max(most, 1):
        return whole(*operands)
    flat = [replicated(a).reshape(count, *a.shape[len(batch) :]) for a in operands]
    results = lax.map(lambda a: whole(*a), flat, batch_size=most if most > 1 else None)
    return [a.reshape(*batch, *a.shape[1:]) for a in results]


def _types(*avals: Any, routine: core.Primitive, options: Any) -> list[Any]:
    results = routine.abstract_eval(*avals, **dict(options))[0]
    return list(results) if routine.multiple_results else [results]


def _of_some(operands: Sequence[Any], chosen: list[int], params: Any) -> Callable[..., list[Array]]:
    return program.of_some(functools.partial(_whole, **params), operands, chosen)


def _batch(_: Any, operands: Any, axes: Any, **params: Any) -> tuple[list[Array], list[Any]]:
    if all(axis is None for axis in axes):
        results = _grouped_p.bind(*operands, **params)
        return results, [None] * len(results)
    results = in_groups(jax.vmap(functools.partial(_whole, **params), tuple(axes)))(*operands)
    return results, [0] * len(results)


def _jvp(operands: Any, tangents: Any, **params: Any) -> tuple[list[Array], list[Any]]:
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    jvp = in_groups(functools.partial(jax.jvp, _of_some(operands, moving, params)))
    results, changes = jvp([operands[i] for i in moving], [tangents[i] for i in moving])
    return results, [ad.Zero(jax.typeof(t)) if t.dtype == jax.dtypes.float0 else t for t in changes]


def _transpose(cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    """Of a triangular solve, which is linear in its last operand."""
    cotangent = ad.instantiate_zeros(cotangents[0])
    last = len(operands) - 1
    pull = in_groups(lambda c: jax.linear_transpose(_of_some(operands, [last], params), c)([c]))
    return [*[None] * last, *pull(cotangent)]


_grouped_p.def_impl(_whole)  # a call outside `jit` runs alone
_grouped_p.def_abstract_eval(_types)
mlir.register_lowering(_grouped_p, mlir.lower_fun(_whole))
mlir.register_lowering(_grouped_p, mlir.lower_fun(_by_groups), platform="cpu")
batching.fancy_primitive_batchers[_grouped_p] = _batch
ad.primitive_jvps[_grouped_p] = _jvp
ad.primitive_transposes[_grouped_p] = _transpose
