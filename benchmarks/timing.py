"""The clock, and the hand-derived solver that times are compared with."""

import time

import jax
import jax.numpy as jnp


def bisection(model):
    """The search problem alone: 40 bisections of log mu in x = max(0, (log(a b) - log mu) / b)."""
    b = model.detection
    level = jnp.log(model.probability * b)

    def allocation(log_mu):
        return jnp.maximum(0, (level - log_mu) / b)

    def halve(_, bracket):
        low, high = bracket
        middle = (low + high) / 2
        over = allocation(middle).sum() > model.budget
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    low = level.min() - b.max() * model.budget / b.size
    low, high = jax.lax.fori_loop(0, 40, halve, (low, level.max()))
    return allocation((low + high) / 2)


def once(function, *args):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def first_and_warm(function, *args, repeats=5):
    """Seconds for the first jitted call, the least for a later one, and the result."""
    compiled = jax.jit(lambda *a: function(*a))
    first, result = once(compiled, *args)
    return first, min(once(compiled, *args)[0] for _ in range(repeats)), result
