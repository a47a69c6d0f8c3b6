"""The scaling study: time and memory against the variables, the batch size and the rows."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from .. import figures
from ..peers import layers as layer_peers
from ..peers import search as search_peers
from ..peers import sparse as sparse_peers
from ..problems import families, layers, sparse
from ..problems.separable import search_by_hand
from ..process import apart, memory_bytes
from ..timing import compiled_run

SECONDS, ACCURACY = 40, 1e-6
# A solver is not tried at the next size once a solve takes this long.
LONG_MS = 2500
LANE, GROUPED = 100, 50_000  # the variables in the study of batches, and in that of rows


def variables(solver, n):
    model = families.instance("search", n)
    if solver == "by hand":
        return compiled_run(search_by_hand, model.probability, model.detection)[0]
    goal = families.Goal.at(model, search_by_hand(model.probability, model.detection))
    if solver != "jaxfp":
        before = memory_bytes("VmHWM")
        return search_peers.measure(solver, model, goal) | _grown(before)
    measured, sol = compiled_run(lambda model: model.solve(), model)
    return _checked(measured, sol.success and goal.met(sol.fun, sol.constraint))


def batch(solver, count):
    name, y = "capped simplex", jnp.asarray(np.random.default_rng(0).normal(size=(count, LANE)))
    exact = jax.jit(layer_peers.by_hand(name, LANE))(y)
    if solver == "jaxfp":
        layer = jax.vmap(lambda y: jaxfp.minimize(**layers.capped_simplex(y)).x)
    else:
        layer = layer_peers.PEERS[solver](name, LANE)
    before = memory_bytes("VmHWM")
    measured, x = compiled_run(layer, y)
    measured |= _grown(before) if solver == "Moreau" else {}
    return _checked(
        measured, jnp.abs(((x - y) ** 2).sum() / ((exact - y) ** 2).sum() - 1) < ACCURACY
    )


def rows(solver, count):
    data = sparse.draw_groups(np.random.default_rng(0), GROUPED, count)
    if solver == "jaxfp":
        measured, sol = compiled_run(lambda *a: jaxfp.minimize(**sparse.groups(*a)), *data)
        return _checked(measured, sol.success and sparse.solves_groups(sol.x, *data, ACCURACY))
    form, before = sparse_peers.groups(*data), memory_bytes("VmHWM")
    start = [np.full(GROUPED, 0.5)] if solver == "IPOPT" else []
    runs = (sparse_peers.ipopt_runs if start else sparse_peers.clarabel_runs)(form, *start)
    for seconds, x in runs:
        grown = _grown(before)
        if sparse.solves_groups(x, *data, ACCURACY):
            return {"ms": 1e3 * seconds} | grown
    return {"failure": "inaccurate"}


def _grown(before):
    """Less than a megabyte is lost in the process's earlier peak."""
    growth = (memory_bytes("VmHWM") - before) / 1e6
    return {"MB": growth} if growth >= 1 else {}


def _checked(measured, accurate):
    return measured if accurate else {"failure": "inaccurate"}


# title: the measurement, the powers of ten that it takes, and the solvers
AXES = {
    "Variables": (variables, range(2, 8), ("jaxfp", "by hand", *search_peers.NAMES)),
    "Problems in a batch": (batch, range(6), ("jaxfp", "by hand", "Moreau", "qpax")),
    "Constraints": (rows, range(5), ("jaxfp", "Clarabel", "IPOPT")),
}


def run(quick, track):
    tables = {}
    for title, (measure, powers, solvers) in AXES.items():
        table = tables[title] = []
        for solver in track(solvers[: 2 if quick else None], title):
            for size in (10**k for k in powers[: 2 if quick else None]):
                result = apart(measure, solver, size, seconds=SECONDS)
                table.append({"solver": solver, "size": size} | result)
                ended = "failure" in result or result["ms"] > LONG_MS
                if ended and measure is not rows and solver not in ("jaxfp", "by hand"):
                    break
    return tables


def draw(tables, folder):
    figures.scaling(tables, folder / "scaling.png")
    figures.scaling(tables, folder / "scaling_time.png", ["ms"])
