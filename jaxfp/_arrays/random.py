"""Random numbers that need no key, for probes and for breaking symmetry."""

import jax.numpy as jnp
from jax import Array, lax

from . import vec as v
from .vec import Vec


def random_numbers(like: Vec, salt: Array) -> Vec:
    """Between -1 and 1, and never 0. They hash each position, so that they shard like `like`."""

    def numbers(i: int, block: Array) -> Array:
        seed = (salt.astype(jnp.uint32) + jnp.uint32(7 * i)) * jnp.uint32(0x9E3779B9)
        bits = jnp.zeros_like(block, jnp.uint32) + seed
        for axis in range(block.ndim):
            shape = [-1 if k == axis else 1 for k in range(block.ndim)]
            bits += lax.iota(jnp.uint32, block.shape[axis]).reshape(shape)
            for _ in range(2):
                bits = (bits ^ (bits >> 15)) * jnp.uint32(0x2C1B3C6D)
        return ((bits >> 16).astype(jnp.int32).astype(block.dtype) + 0.5) * 2.0**-15 - 1

    return Vec(tuple(numbers(i, block) for i, block in enumerate(like.blocks)))


def random_signs(like: Vec, salt: Array) -> Vec:
    return v.sign(random_numbers(like, salt))
