"""Memory, and the cost of plain calls. Each is measured in a fresh process."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..problems import families
from ..process import apart, memory_bytes
from ..timing import once


def memory(n):
    model = families.instance("search", n)
    start = time.perf_counter()
    lowered = jax.jit(lambda m: m.solve()).lower(model)
    middle = time.perf_counter()
    compiled = lowered.compile()
    end = time.perf_counter()
    resident = memory_bytes("VmRSS")
    jax.block_until_ready(compiled(model))
    return {
        "n": n,
        "vectors touched": (memory_bytes("VmHWM") - resident) / (8 * n),
        "vectors reserved": compiled.memory_analysis().temp_size_in_bytes / (8 * n),
        "tracing, s": middle - start,
        "XLA compilation, s": end - middle,
    }


def plain_calls(count):
    a, x0 = jnp.arange(1.0, 11), jnp.ones(10)

    def call(budget):
        return jaxfp.minimize(lambda x: jnp.sum(a / x), lambda x: x.sum() - budget, x0)

    first = once(call, 5.0)[0]
    later = np.median([once(call, 6.0 + i)[0] for i in range(50)])
    before = memory_bytes("VmRSS")
    for i in range(count):
        call(6.5 + i)
    return {
        "first, s": first,
        "later, ms": 1e3 * later,
        "later / first": f"{later / first:.2%}",
        f"growth over {count:,} calls, MB": (memory_bytes("VmRSS") - before) / 1e6,
    }


def run(quick, track):
    jobs = {
        "Memory and compilation": (memory, 10**6 if quick else 10**7),
        "Plain calls": (plain_calls, 100 if quick else 1000),
    }
    return {
        title: [apart(job, size, seconds=600)]
        for title, (job, size) in track(jobs.items(), "overhead")
    }
