"""The clock."""

import time

import jax


def once(function, *args):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def warm(compiled, *args, repeats=9, seconds=1.5):
    """The least of several calls' times, or of fewer if they are slow."""
    times = [once(compiled, *args)[0]]
    while len(times) < repeats and sum(times) < seconds:
        times.append(once(compiled, *args)[0])
    return min(times)


def first_and_warm(function, *args, repeats=9):
    """Seconds for the first jitted call, the least for a later one, and the result."""
    compiled = jax.jit(lambda *a: function(*a))
    first, result = once(compiled, *args)
    return first, warm(compiled, *args, repeats=repeats), result


def compiled_run(function, *args):
    """The first call, the warm time, and the memory that XLA plans; and the result."""
    compiling, compiled = once(lambda: jax.jit(function).lower(*args).compile())
    first, result = once(compiled, *args)
    plan = compiled.memory_analysis()
    size = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    seconds = warm(compiled, *args, repeats=50, seconds=1)
    return {"first call, s": compiling + first, "ms": 1e3 * seconds, "MB": size / 1e6}, result
