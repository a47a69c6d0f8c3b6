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

from ..problems import coupled, separable
from ..timing import once, warm
from . import several

RELEASE = "9cb6dd9"
ROOT = pathlib.Path(__file__).parents[2]
LANES = 128


def posed(name, n):
    """How to draw the data of a case, and the function of them that is timed."""
    if name in several.FAMILIES:
        family, rows = several.FAMILIES[name]
        return lambda rng: [family.draw(rng, n, rows)], lambda p: several.solve(p)
    draw, pose = (separable.FAMILIES | coupled.FAMILIES)[name.removesuffix(" layer")][:2]

    def solve(*data):
        return jaxfp.minimize(**pose(*data))

    def loss(*data):
        sol = jax.vmap(solve)(*data)
        return jnp.sum(sol.x**2), sol

    if name.endswith(" layer"):
        return lambda rng: draw(rng, (LANES, n)), jax.grad(loss, has_aux=True)
    return lambda rng: draw(rng, n), solve


def measure(name, n, seeds):
    """The first call under a user's `jit`, and the mean over seeds of the warm time."""
    draw, function = posed(name, n)
    instances = [jax.device_put(draw(np.random.default_rng(seed))) for seed in range(seeds)]
    compiling, solve = once(lambda: jax.jit(function).lower(*instances[0]).compile())
    first, times, solutions = compiling + once(solve, *instances[0])[0], [], []
    for data in instances:
        seconds, sol = once(solve, *data)
        times.append(
            seconds if seconds > 2 else warm(solve, *data, repeats=200, seconds=0.5 / seeds)
        )
        solutions.append(sol[1] if isinstance(sol, tuple) else sol)
    return {
        "first": first,
        "kernels": solve.as_text().count(" fusion("),
        "warm": float(np.mean(times)),
        "solved": sum(bool(sol.success.all()) for sol in solutions),
        "evaluations": float(np.mean([sol.nfev for sol in solutions])),
    }


def measured(case, root=ROOT):
    command = [sys.executable, "-m", __spec__.name, json.dumps(case)]
    return json.loads(subprocess.check_output(command, cwd=root))


def now_and_at_release(cases):
    """The two take turns, since a machine's speed drifts. None where git has no release."""
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxfp"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return [(measured(case), None) for case in cases]
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        shutil.copytree(ROOT / "benchmarks", f"{folder}/benchmarks")
        return [(measured(case), measured(case, folder)) for case in cases]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
