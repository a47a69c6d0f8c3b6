"""What a device has to show: that the tests pass, that the verdicts are a CPU's, and its speed.

All of it is in JAX's default mode. Each measurement has a process of its own and a time cap, so
that the whole takes under eight minutes. On a CPU the sizes are smaller.
"""

import pathlib
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from .. import figures
from ..peers.layers import by_hand
from ..planted import one_row, quadratic, runner, sparse
from ..planted.rows import Kind as SeveralRows
from ..problems import layers, programs, separable
from ..process import apart
from ..timing import compiled_run
from .stress import SEED

# Seconds for the tests and the verdicts, which run together; for the whole; and for one row.
CHECKS, WHOLE, ROW = 190, 440, 60
# These need no package but pytest, and take every solver through its transformations.
TESTS = ["tests/test_precision.py", "tests/test_cases.py"]
ON_CPU = {"JAX_PLATFORMS": "cpu"}
LANE, HOURS = 100, 48
# The sizes for an accelerator, of which a CPU takes those that are also in the second list.
SIZES = {
    "one budget": ([10**k for k in range(6, 10)], [10**5, 10**6, 10**7]),
    "batch": ([10**k for k in range(3, 7)], [10**2, 10**3, 10**4]),
    **{name: ([128], [128]) for name in layers.LAYERS},
    "batteries": ([128], [8]),
}


def tests(seconds):
    command = [sys.executable, "-m", "pytest", "-q", "-o", "addopts=", "-m", "not slow", *TESTS]
    root = pathlib.Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            output, ended = process.communicate(timeout=seconds)[0], "all ran"
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGINT)  # on which pytest reports what it has run
            output, ended = process.communicate()[0], f"stopped after {seconds} s"
    counts = {kind: int(n) for n, kind in re.findall(r"(\d+) (passed|failed|error)", output)}
    failures = " ".join(re.findall(r"^FAILED (\S+)", output, re.MULTILINE))
    return {"passed": 0, "failed": 0} | counts | {"end": ended, "failures": failures}


def verdicts():
    """A slice of the stress runs for each solver: the statuses, and the counts of verdicts."""
    cases = {
        "one row, separable": (one_row.Kind(5, "separable", "curved"), 100, "exact"),
        "one row, coupled": (one_row.Kind(5, "coupled", "curved"), 100, "exact"),
        "one row, secants": (one_row.Kind(5, "coupled", "curved"), 100, "secant"),
        "several rows": (SeveralRows(12, 5, 2, False, True), 50, "exact"),
        "quadratic": (quadratic.Kind("plain", 8, 6), 20, "exact"),
        "infeasible": (quadratic.Kind("infeasible", 8, 6), 20, "exact"),
        "sparse rows": (sparse.Kind(400, 300, False, False), 4, "exact"),
    }
    trials = {
        name: runner.trial(kind, kind.draw(SEED, count), curvature)
        for name, (kind, count, curvature) in cases.items()
    }
    return {k: runner.summary([t]) | {"statuses": t.sol.status.tolist()} for k, t in trials.items()}


def compared(ours, of_cpu):
    if "failure" in ours:
        return [ours]
    rows = []
    for name, row in ours.items():
        statuses = row.pop("statuses")
        if name in of_cpu:
            row["unlike the CPU's"] = int(np.not_equal(statuses, of_cpu[name]["statuses"]).sum())
        rows.append({"kind": name} | row)
    return rows


def posed(task, size):
    """The data, the solve as a function of them and of options, and its peer derived by hand."""
    key = jax.random.key(0)
    if task == "one budget":
        data = jax.random.uniform(key, (2, size), minval=0.1)
        return (
            data,
            lambda d, **options: jaxfp.minimize(**separable.search(*d), **options),
            lambda d: separable.search_by_hand(*d),
        )
    if task == "batteries":
        data, pose, hand = (
            np.array([programs.prices(np.random.default_rng(k), HOURS) for k in range(size)]),
            programs.battery(None, 3 * HOURS).pose,
            None,
        )
    else:
        name, n = ("capped simplex", LANE) if task == "batch" else (task, layers.LAYERS[task].n)
        data, pose, hand = (
            jax.random.normal(key, (size, n)),
            layers.LAYERS[name].pose,
            by_hand(name, n),
        )

    def solve(data, **options):
        return jax.vmap(lambda lane: jaxfp.minimize(**pose(lane), **options))(data)

    return jnp.asarray(data), solve, hand


@jax.enable_x64(False)
def measure(task, size):
    """The time of a layer is that of the value and the gradient."""
    data, solve, hand = posed(task, size)

    def timed(function):
        def loss(data):
            x, success = function(data)
            return jnp.sum(x**2), success

        if task in layers.LAYERS:
            return compiled_run(jax.value_and_grad(loss, has_aux=True), data)
        measured, (_, success) = compiled_run(function, data)
        return measured, ((None, success), None)

    def ours(**options):
        measured, ((_, success), _) = timed(lambda d: ((s := solve(d, **options)).x, s.success))
        return measured | {"solved": float(success.mean())}

    row = {"one pass, ms": compiled_run(lambda d: d + 1, data)[0]["ms"]}
    if hand:
        row["by hand, ms"] = timed(lambda d: (hand(d), True))[0]["ms"]
        row["float32, ms"] = ours(dtype=jnp.float32)["ms"]
    try:
        return ours() | row
    except jax.errors.JaxRuntimeError as error:  # at a size that only float32 fits in memory
        return row | {"failure": str(error)[:40]}


def run(quick, track):
    end, on_cpu = time.monotonic() + WHOLE, jax.default_backend() == "cpu"

    def shown(row):
        print(
            ", ".join(
                f"{k}: {v:.3g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items()
            ),
            flush=True,
        )
        return row

    def speed(pool, task, size):
        seconds = int(min(ROW, end - time.monotonic()))
        if seconds < 1:
            return {"task": task, "size": size, "failure": "no time was left"}
        both = not on_cpu and size in SIZES[task][1]
        twin = both and pool.submit(apart, measure, task, size, seconds=seconds, env=ON_CPU)
        row = {"task": task, "size": size} | apart(measure, task, size, seconds=seconds)
        return row | ({"CPU, ms": twin.result().get("ms", "failed")} if twin else {})

    # Each task has its first size measured before any has its second.
    cases = [(k, task, size) for task, s in SIZES.items() for k, size in enumerate(s[on_cpu])]
    cases = [case[1:] for case in sorted(cases, key=lambda case: case[0])][: 1 if quick else None]
    with ThreadPoolExecutor(3) as pool:
        print("Running the tests and a slice of each stress run.", flush=True)
        tested = pool.submit(tests, 10 if quick else CHECKS)
        twin = None if on_cpu else pool.submit(apart, verdicts, seconds=CHECKS, env=ON_CPU)
        judged = compared(apart(verdicts, seconds=CHECKS), twin.result() if twin else {})
        tables = {"Verdicts": list(map(shown, judged)), "Tests": [shown(tested.result())]}
        rows = [shown(speed(pool, *case)) for case in cases]
    return tables | {"Time and memory": sorted(rows, key=lambda r: list(SIZES).index(r["task"]))}


def draw(tables, folder):
    figures.device(tables["Time and memory"], folder / "device.png")
