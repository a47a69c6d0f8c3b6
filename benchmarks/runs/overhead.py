"""Memory, and the cost of plain calls. Each is measured in a fresh process."""

import json
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..problems import families
from ..timing import once


def memory_bytes(field):
    """VmHWM is the peak resident size and VmRSS the current one. Off Linux, both are the peak."""
    # On Linux, getrusage would report the peak of the process that started this one.
    try:
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith(field))
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak * (1 if sys.platform == "darwin" else 1024)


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
        "Memory and compilation": ("memory", 10**6 if quick else 10**7),
        "Plain calls": ("plain_calls", 100 if quick else 1000),
    }
    return {
        title: [
            json.loads(
                subprocess.check_output([sys.executable, "-m", __spec__.name, job, str(size)])
            )
        ]
        for title, (job, size) in track(jobs.items(), "overhead")
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({"memory": memory, "plain_calls": plain_calls}[sys.argv[1]](int(sys.argv[2]))))
