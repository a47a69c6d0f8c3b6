"""The clock, which is that of `jaxfp.study`."""

import jax

from jaxfp._study import compile_for, compiled_run, once, warm

__all__ = ["compile_for", "compiled_run", "first_and_warm", "once", "warm"]


def first_and_warm(function, *args, repeats=9):
    """Seconds for the first jitted call, the least for a later one, and the result."""
    compiled = jax.jit(lambda *a: function(*a))
    first, result = once(compiled, *args)
    return first, warm(compiled, *args, repeats=repeats), result
