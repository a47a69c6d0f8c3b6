"""Measure in a process of its own, which can be ended at a time cap and has its own peak memory."""

import importlib
import json
import os
import resource
import subprocess
import sys

import jax

_CAUSES = {"ModuleNotFoundError": "not installed", "RESOURCE_EXHAUSTED": "out of memory"}


def memory_bytes(field):
    """VmHWM is the peak resident size and VmRSS the current one. Off Linux, both are the peak."""
    # On Linux, getrusage would report the peak of the process that started this one.
    try:
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith(field))
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak * (1 if sys.platform == "darwin" else 1024)


def apart(function, *args, seconds, env=None):
    """The dict that a function returns, or one with the cause of its failure."""
    call = json.dumps([function.__module__, function.__name__, args])
    try:
        done = subprocess.run(
            [sys.executable, "-m", __spec__.name, call],
            capture_output=True,
            text=True,
            timeout=seconds,
            env=os.environ | (env or {}),
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"over {seconds} s"}
    if done.returncode:
        last = (done.stderr.strip().splitlines() or ["crashed"])[-1][:80]
        return {"failure": next((c for sign, c in _CAUSES.items() if sign in done.stderr), last)}
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    module, name, args = json.loads(sys.argv[1])
    print(json.dumps(getattr(importlib.import_module(module), name)(*args)))
