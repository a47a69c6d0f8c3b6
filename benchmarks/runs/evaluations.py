"""Evaluations until f and g are within 1e-6, beside SLSQP and MMA with exact gradients."""

import numpy as np

import jaxfp

from ..peers.scipy_nlopt import Oracle, mma, slsqp
from ..problems import families

CASES = [
    *((family, n) for family in families.SEPARABLE for n in (10, 100, 10_000, 1_000_000)),
    *(("posynomial", n) for n in (10, 20, 40, 200)),
    ("D-optimal", 100),
    ("overlapping search", 100),
    ("truss", 36),
    ("truss", 136),
]
# The largest n at which each peer is tried, and its time for one attempt.
PEERS = {"SciPy SLSQP": (slsqp, 300), "NLopt MMA": (mma, 10_000)}
SECONDS = 3


def counts(family, model):
    # Secants, so that jaxfp too sees first derivatives only.
    sol = model.solve(history=True, method=jaxfp.Adaptive("secant"))
    goal = families.Goal.at(model, sol.x)
    result = {"jaxfp": float(families.evaluations_until(goal, sol))}
    for name, (peer, largest) in PEERS.items():
        if model.x0.size <= largest:
            result[name] = min(
                Oracle(model, goal, SECONDS, scaled).run(peer)[0] for scaled in (False, True)
            )
    return result


def run(quick, track):
    import warnings

    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
    cases, seeds = ([("search", 100), ("posynomial", 20)], 2) if quick else (CASES, 5)
    rows, ratios = [], []
    for family, n in track(cases, "evaluations"):
        runs = [counts(family, families.instance(family, n, seed)) for seed in range(seeds)]
        row = {"problem": family, "n": n, "jaxfp, worst": max(run["jaxfp"] for run in runs)}
        medians = {name: np.median([run[name] for run in runs]) for name in runs[0]}
        row |= {name: count if np.isfinite(count) else "failed" for name, count in medians.items()}
        ours = medians.pop("jaxfp")
        if np.isfinite(best := min(medians.values(), default=np.inf)):
            ratios.append(best / ours)
            row["better peer / jaxfp"] = ratios[-1]
        rows.append(row)
    mean = {"problem": "geometric mean", "better peer / jaxfp": np.exp(np.mean(np.log(ratios)))}
    return {"Evaluations": [*rows, mean]}
