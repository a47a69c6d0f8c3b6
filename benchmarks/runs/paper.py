"""Section 5.1 and Tables 1 and 2 of Belegundu (2017), rebuilt on seeded instances."""

import warnings

import numpy as np

import jaxfp
from jaxfp import problems

from ..peers.scipy_nlopt import Oracle, scipy_solver
from ..problems import families

# n: the evaluations printed for the fixed-point method and for the NLP routine, and the gap
# between their objectives. Table 1's last row is printed as n = 100, but 20,021 = 20 x 1,001 + 1.
TABLE_1 = {
    10: (37, 209, 1 - 2.338 / 2.339),
    100: (67, 4041, 1 - 5.733 / 5.750),
    1000: (93, 20021, 1 - 9.378 / 9.240),
}
TABLE_2 = {10: (50, 363, 0.027), 20: (50, 1131, 0.030), 40: (50, 3008, 0.003)}
PEERS = [(method, exact) for method in ("SLSQP", "trust-constr") for exact in (False, True)]
LARGEST_FOR_PEERS, SECONDS = 200, 3


def measure(model, method, max_steps):
    sol = model.solve(history=True)
    goal = families.Goal.at(model, sol.x)
    theirs = model.solve(method=method, max_steps=max_steps, history=True)
    result = {
        "Eq. 11a": float(theirs.nfev),
        "its gap, %": 100 * (float(theirs.history.fun[theirs.nit]) - goal.best) / abs(goal.best),
        "Adaptive": float(families.evaluations_until(goal, sol)),
    }
    for name, exact in PEERS if model.x0.size <= LARGEST_FOR_PEERS else ():
        count = Oracle(model, goal, SECONDS).run(scipy_solver, method=name, exact=exact)[0]
        result[f"{name}, {'exact' if exact else 'differences'}"] = count
    return result


def table(family, sizes, printed, seeds, track, **settings):
    rows = []
    for n in track(sizes, f"paper, {family}"):
        runs = [measure(families.instance(family, n, seed), **settings) for seed in range(seeds)]
        row = {"n": n, "printed": "{} / {:,} / {:.1%}".format(*printed[n]) if n in printed else ""}
        medians = {name: np.median([run[name] for run in runs]) for name in runs[0]}
        rows.append(
            row
            | {name: value if np.isfinite(value) else "failed" for name, value in medians.items()}
        )
    return rows


def cantilever():
    beam = problems.Cantilever()
    printed = np.array([0.426, 0.169])
    rows = [
        {
            "method": "printed",
            "x": str(printed),
            "f": f"{beam.f(printed):.4f}",
            "g": float(beam.g(printed)),
        }
    ]
    for method in (
        *(jaxfp.Averaged(w=w) for w in (0.25, 0.65, 0.68)),
        jaxfp.Geometric(),
        jaxfp.Adaptive(),
    ):
        sol = beam.solve(method=method)
        name = type(method).__name__ + (
            f"(w={method.w})" if isinstance(method, jaxfp.Averaged) else "()"
        )
        row = {
            "method": name,
            "x": str(np.round(sol.x, 6)),
            "f": f"{sol.fun:.4f}",
            "g": float(sol.constraint),
        }
        rows.append(
            row | {"evaluations": int(sol.nfev), "status": jaxfp.Status(int(sol.status)).name}
        )
    return rows


def run(quick, track):
    warnings.simplefilter("ignore")  # capped solves are intended, and trust-constr is talkative
    first, second, seeds = (
        ((10,), (10,), 1) if quick else ((10, 100, 1000, 100_000), (10, 20, 40, 200, 1000), 3)
    )
    return {
        "Section 5.1": cantilever(),
        "Table 1": table(
            "search",
            first,
            TABLE_1,
            seeds,
            track,
            method=jaxfp.Averaged(stop=jaxfp.PaperStop()),
            max_steps=99,
        ),
        "Table 2": table(
            "posynomial", second, TABLE_2, seeds, track, method=jaxfp.Averaged(), max_steps=49
        ),
    }
