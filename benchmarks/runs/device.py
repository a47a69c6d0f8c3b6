"""What a device has to show: that the tests pass, that the verdicts are a CPU's, and its speed.

All of it is in JAX's default mode. Processes compile side by side, and then one at a time is timed.
Each has a time cap, so that the whole takes under eight minutes. On a CPU the sizes are smaller.
"""

import os
import pathlib
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

import jaxfp

from .. import figures
from ..peers.layers import by_hand
from ..planted import one_row, quadratic, rows, runner
from ..planted import sparse as planted_sparse
from ..problems import coupled, layers, separable, sparse
from ..process import apart
from ..timing import compile_for, once, warm
from .stress import SEED

# Seconds for the tests and the verdicts, which run together; for the whole; and for one process.
CHECKS, WHOLE, PROCESS = 150, 450, 90
# These need no package but pytest, and take every solver through its transformations.
TESTS = ["tests/test_precision.py", "tests/test_cases.py"]
SLICES = {
    "one row, separable": (one_row.Kind(5, "separable", "curved"), 100, "exact"),
    "one row, coupled": (one_row.Kind(5, "coupled", "curved"), 100, "exact"),
    "one row, secants": (one_row.Kind(5, "coupled", "curved"), 100, "secant"),
    "several rows": (rows.Kind(12, 5, 2, False, True), 50, "exact"),
    "quadratic": (quadratic.Kind("plain", 8, 6), 20, "exact"),
    "infeasible": (quadratic.Kind("infeasible", 8, 6), 20, "exact"),
    "sparse rows": (planted_sparse.Kind(400, 300, False, False), 4, "exact"),
}
ON_CPU = {"JAX_PLATFORMS": "cpu"}
# A process may have nearly all of a GPU's memory, and one that is timed takes it in one piece.
MEMORY = {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".94"}
ALONE = MEMORY | {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}
LANE = 100
# The sizes for an accelerator, and those for a CPU. A size in both is timed on both.
SIZES = {
    "one budget": ([10**k for k in range(6, 10)], [10**5, 10**6, 10**7]),
    "batch": ([10**k for k in range(3, 7)], [10**2, 10**3, 10**4]),
    "group budgets": ([10**6, 10**7], [10**6]),
    "factor portfolio": ([10**4, 10**6], [10**4]),
    **{name: ([128, 8192], [128]) for name in layers.ALL},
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


def verdicts(name):
    """The counts of verdicts, and the statuses."""
    kind, count, curvature = SLICES[name]
    trial = runner.trial(kind, kind.draw(SEED, count), curvature)
    return runner.summary([trial]) | {"statuses": trial.sol.status.tolist()}


def compared(ours, of_cpu):
    statuses = ours.pop("statuses", None)
    if statuses is None or "statuses" not in of_cpu:
        return ours
    return ours | {"unlike the CPU's": int(np.not_equal(statuses, of_cpu["statuses"]).sum())}


def posed(task, size):
    """How to draw the data, their solve with any options, and its peer derived by hand."""
    key = jax.random.key(0)
    if task == "batch" or task in layers.ALL:
        name, n = ("capped simplex", LANE) if task == "batch" else (task, layers.ALL[task].n)

        def batch(y, **options):
            return jax.vmap(lambda y: jaxfp.minimize(**layers.ALL[name].pose(y), **options))(y)

        return lambda: [jax.random.normal(key, (size, n), jnp.float32)], batch, by_hand(name, n)
    draw, pose, hand = {
        "one budget": (_effort, *separable.FAMILIES["search"][1:]),
        "group budgets": (*sparse.FAMILIES["budgets"][:2], None),
        "factor portfolio": (*coupled.FAMILIES["portfolio"], None),
    }[task]

    def solve(*data, **options):
        return jaxfp.minimize(**pose(*data), **options)

    return lambda: list(map(jnp.asarray, draw(np.random.default_rng(0), size))), solve, hand


def _effort(_, n):
    """On the device, since a billion are too many for NumPy."""
    return [jax.random.uniform(jax.random.key(k), (n,), minval=0.1) for k in range(2)]


def contenders(task, size):
    """Each column's function, which returns an array and the successes. A layer's is a gradient."""
    _, solve, hand = posed(task, size)

    def ours(**options):
        return lambda *data: ((sol := solve(*data, **options)).x, sol.success)

    def gradient(function):
        def loss(y):
            x, success = function(y)
            return jnp.sum(x**2), success

        return jax.grad(loss, has_aux=True)

    columns = {"ms": ours()}
    if hand:
        columns |= {
            "by hand, ms": lambda *data: (hand(*(a.astype(jnp.float64) for a in data)), True),
            "float32, ms": ours(dtype=jnp.float32),
            "by hand in float32, ms": lambda *data: (hand(*data), True),
        }
    if task in layers.ALL:
        columns = {name: gradient(function) for name, function in columns.items()}
    return columns | {"one pass, ms": lambda first, *_: (first + 1, True)}


def _path(folder, task, size):
    return pathlib.Path(folder, f"{task} {size}")


@jax.enable_x64(False)
def compile_all(folder, task, size):
    """Store the programs of a row. Its seconds and megabytes are those of our default solve."""
    shapes, programs, row = jax.eval_shape(posed(task, size)[0]), {}, {}
    for column, function in contenders(task, size).items():
        with jax.enable_x64(column == "by hand, ms"):
            compiled, seconds, megabytes = compile_for(function, *shapes)
        programs[column] = serialize_executable.serialize(compiled)
        row = row or {"compile, s": seconds, "MB": megabytes}
    _path(folder, task, size).write_bytes(pickle.dumps(programs))
    return row


@jax.enable_x64(False)
def time_all(folder, task, sizes):
    """For each size."""
    jnp.linalg.cholesky(jnp.eye(2))  # loads LAPACK, which a stored program does not do

    def timed(size):
        row, data = {}, jax.block_until_ready(posed(task, size)[0]())
        for column, stored in pickle.loads(_path(folder, task, size).read_bytes()).items():
            compiled = serialize_executable.deserialize_and_load(*stored)
            try:
                solved = float(np.mean(once(compiled, *data)[1][1]))
                row[column] = 1e3 * warm(compiled, *data, repeats=50, seconds=0.3)
                row["solved"] = min(solved, row.get("solved", 1.0))
            except jax.errors.JaxRuntimeError as error:  # at a size that only float32 fits
                row["failure"] = f"{column}: {str(error)[:18]}"
        return row

    return {size: timed(size) for size in sizes}


def shown(row):
    cells = (f"{k}: {v:.3g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items())
    print(", ".join(cells), flush=True)
    return row


def capped(until, function, *args, env=None):
    seconds = int(min(PROCESS, until - time.monotonic()))
    if seconds < 1:
        return {"failure": "no time was left"}
    return apart(function, *args, seconds=seconds, env=env)


def checks(pool, quick, twin):
    until, names = time.monotonic() + CHECKS, list(SLICES)[: 1 if quick else None]
    tested = pool.submit(tests, 10 if quick else CHECKS)

    def both(name):
        of_cpu = capped(until, verdicts, name, env=ON_CPU) if twin else {}
        return {"kind": name} | compared(capped(until, verdicts, name), of_cpu)

    return {"Verdicts": [*map(shown, pool.map(both, names))], "Tests": [shown(tested.result())]}


def speed(pool, folder, until, sizes, env):
    """A row for each task and size."""
    cases = [(task, size) for task in sizes for size in sizes[task]]

    def build(case):
        return capped(until, compile_all, folder, *case, env=MEMORY | env)

    built = dict(zip(cases, pool.map(build, cases), strict=True))
    # A GPU's compiler tries kernels on arrays of full size, for which the others may leave no room.
    built |= {case: build(case) for case in cases if built[case].get("failure") == "out of memory"}
    for task in sizes:
        ready = [size for size in sizes[task] if "failure" not in built[task, size]]
        times = capped(until, time_all, folder, task, ready, env=ALONE | env)
        for size in sizes[task]:
            measured = times.get(str(size), times if size in ready else {})
            yield shown({"task": task, "size": size} | measured | built[task, size])


def run(quick, track):
    until, twin = time.monotonic() + WHOLE, jax.default_backend() != "cpu"
    sizes = {task: both[0 if twin else 1] for task, both in SIZES.items()}
    sizes = {"one budget": sizes["one budget"][:1]} if quick else sizes
    workers = max(2, min(8, (os.cpu_count() or 1) // 2))
    with ThreadPoolExecutor(workers) as pool, tempfile.TemporaryDirectory() as folder:
        print("Running the tests and a slice of each stress run.", flush=True)
        tables = checks(pool, quick, twin)
        print("Compiling what is to be timed.", flush=True)
        table = list(speed(pool, folder, until, sizes, {}))
        if twin:
            print("The smaller sizes on the CPU.", flush=True)
            shared = {task: [n for n in sizes[task] if n in SIZES[task][1]] for task in sizes}
            own = {(row["task"], row["size"]): row for row in table}
            for row in speed(pool, folder, until, shared, ON_CPU):
                own[row["task"], row["size"]]["CPU, ms"] = row.get("ms", "failed")
    return tables | {"Time and memory": table}


def draw(tables, folder):
    figures.device(tables["Time and memory"], folder / "device.png")
