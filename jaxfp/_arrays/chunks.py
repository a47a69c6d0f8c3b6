"""Solve a large batch a few lanes at a time.

On a CPU, a chunk stays in the cache, and waits only for the slowest of its own lanes.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

T = TypeVar("T")

# A chunk of a batch has at least so many lanes, and so many variables in all, for each core.
_LANES, _NUMBERS = 8, 512
# And so many variables, if it serves only to stay in the cache.
_CACHED = 2**16


def several(variables: int, *_: int) -> int:
    """The lanes of a chunk, where all take much the same steps."""
    return (os.cpu_count() or 1) * max(_LANES, _NUMBERS // variables)


def cached(variables: int, own: int, shared: int) -> int:
    """Likewise, where the steps are so few and cheap that a small chunk would not pay."""
    size = max(variables, own)
    return max((os.cpu_count() or 1) * _CACHED // size, _LANES if shared > size else 1)


def one_if_large(term: int, variables: int, own: int, shared: int) -> int:
    """Likewise, where their steps differ. `term` is the largest array that f and g compute.

    A large lane would then wait for more than it gains, unless all read one larger matrix.
    """
    large = max(term, own) > max(shared, (os.cpu_count() or 1) * _NUMBERS)
    return 1 if large else several(variables)


def in_chunks(original: Callable[[Any], T], lanes: Callable[[int, int], int], argument: Any) -> T:
    """`original(argument)`, which `vmap` applies to about `lanes(own, shared)` lanes at once.

    Those are the sizes of the largest inputs that differ between the lanes, and that do not.
    """
    # Not `jit`, whose cache would miss in the rule, and trace it all again.
    closed, shapes = jax.make_jaxpr(original, return_shape=True)(argument)
    sizes = [jnp.size(a) for a in jax.tree.leaves(argument)]

    def function(inputs: Any) -> T:
        results = core.jaxpr_as_fun(closed)(*jax.tree.leaves(inputs))
        return cast(T, jax.tree.unflatten(jax.tree.structure(shapes), results))

    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], inputs: Any) -> tuple[T, Any]:
        parts = list(zip(sizes, jax.tree.leaves(batched), strict=True))
        own, shared = (max((n for n, b in parts if b == k), default=0) for k in (True, False))
        least = lanes(own, shared)
        # A chunk of one would still pay for the selects of a batch.
        each = function if least > 1 else jax.custom_batching.sequential_vmap(function)
        count = max(size // least, 1) if least > 1 else 1
        width, axes = -(-size // count), jax.tree.map(lambda b: 0 if b else None, batched[0])
        chunk = jax.vmap(each, (axes,), axis_size=width)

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
