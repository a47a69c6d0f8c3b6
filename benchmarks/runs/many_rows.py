"""Very many sparse rows, beside Clarabel, IPOPT and Sinkhorn; and how a solve grows with them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..peers import sparse as sparse_peers
from ..problems import sparse
from ..timing import compiled_run

SIZES = {"budgets": 20_000, "network": 2000, "table": 22_500, "ramps": 20_000}
FURTHER = {"transport": 2500, "domains": 100_000, "jobs": 20_000}
LARGE = [("budgets", 10**5), ("budgets", 10**6), ("table", 10**6), ("network", 10**5)]
# A peer's answer counts if f and each row, relative to its limit, are this near.
ACCURACY = 1e-6


def measure(name, n):
    family = sparse.FAMILIES[name]
    data = family.draw(np.random.default_rng(0), n)
    timed, sol = compiled_run(lambda *a: jaxfp.minimize(**family.pose(*a)), *jax.device_put(data))
    assert sol.success, sol
    row = {"family": name, "n": n, "rows": sum(a.size for a in jax.tree.leaves(sol.constraint))}
    return row | timed, data, sol


def beside_peers(name, n, quick):
    row, data, sol = measure(name, n)
    if name not in sparse_peers.FORMS:
        return row
    form, posed = sparse_peers.FORMS[name](*data), sparse.FAMILIES[name].pose(*data)

    def accurate(x):
        over = (form.rows @ x.ravel() - form.limit) / abs(form.limit)
        gap = posed["f"](jnp.maximum(x, 0).reshape(sol.x.shape)) / sol.fun - 1
        return max(abs(gap), np.max(abs(over) if form.equality else over)) <= ACCURACY

    peers = {"Clarabel": sparse_peers.clarabel_runs(form)}
    if not quick:
        peers["IPOPT"] = sparse_peers.ipopt_runs(form, np.ravel(posed["x0"]))
    if name == "table":
        peers["Sinkhorn"] = sparse_peers.sinkhorn_runs(*data)
    for peer, runs in peers.items():
        seconds = next((seconds for seconds, x in runs if accurate(x)), None)
        row[f"{peer} / jaxfp"] = "not solved" if seconds is None else 1e3 * seconds / row["ms"]
    return row


def run(quick, track):
    cases = [("network", SIZES["network"])] if quick else list((SIZES | FURTHER).items())
    tables = {"Sparse rows": [beside_peers(*case, quick) for case in track(cases, "sparse rows")]}
    if not quick:
        tables["Sparse rows, at large sizes"] = [
            measure(*case)[0] for case in track(LARGE, "large")
        ]
    return tables
