"""Time this version and the releases on the same problems, each in a process of its own."""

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

from ..problems import coupled, families, layers, separable
from ..timing import once, warm

# With where each keeps the package.
RELEASES = {"3d35f48": "src/jaxfp", "9cb6dd9": "jaxfp", "f232e99": "jaxfp"}
ROOT = pathlib.Path(__file__).parents[2]
LANES = 128
CASES = [
    *coupled.CASES,
    ("posynomial batch", 40, 1),
    ("search", 10**6, 1),
    *((f"{name} layer", layer.n, 1) for name, layer in layers.LAYERS.items()),
]


def posed(name, n):
    """How to draw the data of a case, and the function of them that is timed."""
    if name == "posynomial batch":
        return lambda _: [families.batch("posynomial", n, 1000)], jax.vmap(lambda m: m.solve())
    if name.endswith(" layer"):

        def loss(y):
            pose = layers.LAYERS[name.removesuffix(" layer")].pose
            sol = jax.vmap(lambda y: jaxfp.minimize(**pose(y)))(y)
            return jnp.sum(sol.x**2), sol

        return lambda rng: [rng.normal(size=(LANES, n))], jax.grad(loss, has_aux=True)
    draw, pose = (separable.FAMILIES | coupled.FAMILIES)[name][:2]
    return lambda rng: draw(rng, n), lambda *data: jaxfp.minimize(**pose(*data))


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
    solved = float(np.mean([sol.success for sol in solutions]))
    kernels = solve.as_text().count(" fusion(")
    return {"first": first, "warm": float(np.mean(times)), "kernels": kernels, "solved": solved}


def measured(case, root=ROOT):
    command = [sys.executable, "-m", __spec__.name, json.dumps(case)]
    return json.loads(subprocess.check_output(command, cwd=root))


def unpacked(commit, package, folder):
    archive = subprocess.check_output(["git", "archive", f"{commit}:{package}"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(f"{folder}/{commit}/jaxfp", filter="data")
    shutil.copy(ROOT / "jaxfp/_study.py", f"{folder}/{commit}/jaxfp")  # for its clock
    shutil.copytree(ROOT / "benchmarks", f"{folder}/{commit}/benchmarks")
    return f"{folder}/{commit}"


def run(quick, track):
    """The versions take turns, since a machine's speed drifts."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        roots = {commit: unpacked(commit, package, folder) for commit, package in RELEASES.items()}
        for case in track(CASES[: 1 if quick else None], "releases"):
            now = measured(case)
            assert now["solved"] == 1
            row = {
                "case": case[0],
                "n": case[1],
                "ms": 1e3 * now["warm"],
                "kernels": now["kernels"],
            }
            for commit, root in roots.items():
                if (commit, case[0]) != ("3d35f48", "portfolio layer"):  # it took only one row
                    before = measured(case, root)
                    row[f"faster than {commit}"] = before["warm"] / now["warm"]
                    row[f"sooner than {commit}"] = before["first"] / now["first"]
                    row[f"solved by {commit}"] = before["solved"]
            rows.append(row)
    return {"Against the releases": rows}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
