"""Measure in a process of its own, which can be ended at a time cap and has its own peak memory."""

import importlib
import json
import resource
import subprocess
import sys

import jax

_CAUSES = {"ModuleNotFoundError": "not installed", "RESOURCE_EXHAUSTED": "out of memory"}


def peak_megabytes():
    """Of this process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def apart(function, *args, seconds):
    """The dict that a function returns, or one with the cause of its failure."""
    call = json.dumps([function.__module__, function.__name__, args])
    try:
        done = subprocess.run(
            [sys.executable, "-m", __spec__.name, call],
            capture_output=True,
            text=True,
            timeout=seconds,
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
