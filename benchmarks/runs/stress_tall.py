"""Robustness on fits to tall, dense data, against their planted answers."""

import jax
import numpy as np

from ..problems import planted_tall as planted

SEED = 1  # one that no fix was tried on
SHAPES = [(20, 1), (100, 1), (100, 4), (300, 1)]
ACCURACY = {"float64": 1e-7, "float32": 1e-3}


def outcomes(kind, n, m, count, dtype="float64"):
    """For each problem: whether it was solved, was a false success, and its iterations."""
    rng, results = np.random.default_rng([SEED, n, m, planted.KINDS.index(kind)]), []
    for _ in range(count):
        fit = planted.draw(rng, kind, n, m)
        sol = _solve(jax.tree.map(lambda a: a.astype(dtype), fit))
        right = planted.is_right(fit, np.asarray(sol.x, float), ACCURACY[dtype])
        results.append((sol.success and right, sol.success and not right, sol.nit))
    return np.array(results, int)


_solve = jax.jit(planted.Fit.solve)


def run(quick, track):
    rows = {kind: {"kind": kind} for kind in planted.KINDS}
    for dtype in ACCURACY:
        for kind in track(planted.KINDS, dtype):
            shapes = SHAPES[: 1 if quick else None]
            solved, false, nit = np.vstack([outcomes(kind, *a, 20, dtype) for a in shapes]).T
            rows[kind] |= {
                f"{dtype}: solved": f"{solved.mean():.1%}",
                f"{dtype}: false successes": int(false.sum()),
                f"{dtype}: median iterations": int(np.median(nit)),
                f"{dtype}: most": int(nit.max()),
            }
    return {"Tall data": list(rows.values())}
