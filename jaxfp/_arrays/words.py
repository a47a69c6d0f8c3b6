"""A float64 as two 32-bit integers, to carry it whole through code that JAX runs in 32-bit mode."""

import jax.numpy as jnp
from jax import Array, lax


def as_words(a: Array) -> Array:
    return lax.bitcast_convert_type(a, jnp.uint32) if a.dtype.itemsize == 8 else a


def from_words(a: Array) -> Array:
    return lax.bitcast_convert_type(a, jnp.float64) if a.dtype == jnp.uint32 else a
