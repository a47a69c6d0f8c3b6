"""Keep JAX's checking modes to the user's own code.

The solver mixes dtypes and ranks, passes its settings as host scalars, and computes NaN in
branches that it then drops. None of that is a fault that a user could act on.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from . import program

T = TypeVar("T")


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
    ):
        yield


def unchecked(compute: Callable[[], T]) -> T:
    """`compute()`, in a call that `checkify` does not look into, unless it has effects."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = program.bare(closed.jaxpr)

    def run(*numbers: Any) -> Any:
        return program.run(jaxpr, numbers, ())

    results = (run if jaxpr.effects else _opaque(run))(*closed.consts)
    return cast(T, jax.tree.unflatten(jax.tree.structure(shapes), results))


def _opaque(fn: Callable[..., Any]) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def call(*args: Any) -> Any:
        return fn(*args)

    @call.def_vmap
    def batched(size: int, mapped: list[bool], *args: Any) -> Any:
        axes = tuple(0 if each else None for each in mapped)
        results = _opaque(jax.vmap(fn, axes, axis_size=size))(*args)
        return results, [True] * len(results)

    return call
