"""Solve a large batch a few lanes at a time.

On a CPU, a chunk stays in the cache, and waits only for the slowest of its own lanes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

T = TypeVar("T")


def in_chunks(original: Callable[[Any], T], lanes: int, argument: Any) -> T:
    """`original(argument)`, which `vmap` applies to about so many lanes at once."""
    # Not `jit`, whose cache would miss in the rule, and trace it all again.
    closed, shapes = jax.make_jaxpr(original, return_shape=True)(argument)

    def function(inputs: Any) -> T:
        results = core.jaxpr_as_fun(closed)(*jax.tree.leaves(inputs))
        return cast(T, jax.tree.unflatten(jax.tree.structure(shapes), results))

    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], inputs: Any) -> tuple[T, Any]:
        count = max(size // lanes, 1)
        width, axes = -(-size // count), jax.tree.map(lambda b: 0 if b else None, batched[0])
        chunk = jax.vmap(function, (axes,), axis_size=width)

        # The last slice is moved back to fit, and so may repeat some lanes.
        def part(k: Array) -> T:
            def take(a: Array, varies: bool) -> Array:
                return lax.dynamic_slice_in_dim(a, k * width, width) if varies else a

            return chunk(jax.tree.map(take, inputs, batched[0]))

        def fill(k: Array, whole: T) -> T:
            def put(a: Array, new: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(a, new, k * width, 0)

            return jax.tree.map(put, whole, part(k))

        if count == 1:
            result = chunk(inputs)
        else:
            blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), shapes)
            result = lax.fori_loop(0, count, fill, blank)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(argument)
