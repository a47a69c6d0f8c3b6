"""Time this version and the last release on the same problems, each in a process of its own."""

import io
import json
import pathlib
import shutil
import subprocess
import sys
import tarfile
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from . import coupled, separable
from .timing import once, warm

RELEASE = "3d35f48"
ROOT = pathlib.Path(__file__).parent.parent


def measure(name, n, seeds):
    """The first call under a user's `jit`, and the mean over seeds of the warm time."""
    draw, pose = (separable.FAMILIES | coupled.FAMILIES)[name][:2]
    jax.clear_caches()
    solve = jax.jit(lambda *data: jaxfp.minimize(**pose(*data)))
    instances = [
        jax.tree.map(jnp.asarray, draw(np.random.default_rng(seed), n)) for seed in range(seeds)
    ]
    first, times, solutions = once(solve, *instances[0])[0], [], []
    for data in instances:
        seconds, sol = once(solve, *data)
        times.append(seconds if seconds > 2 else warm(solve, *data, seconds=0.2))
        solutions.append(sol)
    return {
        "first": first,
        "warm": float(np.mean(times)),
        "solved": sum(bool(sol.success) for sol in solutions),
        "evaluations": float(np.mean([sol.nfev for sol in solutions])),
    }


def measured(cases, root=ROOT):
    command = [sys.executable, "-m", __spec__.name, json.dumps(cases)]
    return json.loads(subprocess.check_output(command, cwd=root))


def measured_at_release(cases):
    """None where git cannot supply the release."""
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return None
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        shutil.copytree(ROOT / "benchmarks", f"{folder}/src/benchmarks")
        return measured(cases, f"{folder}/src")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps([measure(*case) for case in json.loads(sys.argv[1])]))
