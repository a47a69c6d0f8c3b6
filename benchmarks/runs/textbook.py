"""Hock and Schittkowski's problems, read from the sif2jax package, each from its own start.

A problem counts if IPOPT reproduces its published optimum from that start. It is solved by a
success that is feasible, with an f no worse than the published one. A success elsewhere is a
local answer if an independent KKT check confirms it, and otherwise false.
"""

import functools
import re
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfp

from ..peers.general import ipopt, slsqp

ACCURACY = 1e-5


class Case(NamedTuple):
    name: str
    f: Any
    g: Any  # a vector, g <= 0
    equality: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    optimum: float


def cases():
    import sif2jax

    for p in sif2jax.constrained_minimisation_problems:
        if not re.fullmatch(r"HS\d+", p.name) or p.expected_objective_value is None:
            continue
        x0 = np.asarray(p.y0, float)
        lower, upper = p.bounds or (-np.inf, np.inf)

        def sides(x, p=p):
            return [
                jnp.hstack([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(a))])
                for a in p.constraint(x)
            ]

        equal, unequal = jax.eval_shape(sides, x0)
        yield Case(
            p.name,
            functools.partial(p.objective, args=p.args),
            lambda x, sides=sides: jnp.concatenate([-a for a in sides(x)]),
            np.arange(equal.size + unequal.size) < equal.size,
            x0,
            *(np.broadcast_to(a, x0.shape).astype(float) for a in (lower, upper)),
            float(p.expected_objective_value),
        )


def judge(case, x, success):
    """One of "solved", "local", "false" and "failed"."""
    if not success:
        return "failed"
    x = np.clip(x, case.lower, case.upper)
    f, df, g, dg = jax.tree.map(
        np.asarray,
        jax.jit(lambda x: (*jax.value_and_grad(case.f)(x), case.g(x), jax.jacfwd(case.g)(x)))(x),
    )
    slack = ACCURACY * (1 + abs(dg) @ abs(x))
    if not (np.where(case.equality, abs(g), g) <= slack / 10).all():
        return "false"
    if f <= case.optimum + 10 * ACCURACY * max(abs(case.optimum), 0.1):
        return "solved"
    near, eye = ACCURACY * (1 + abs(x)), np.eye(len(x))
    normals = [
        dg[g > -slack],
        -dg[case.equality],
        eye[x > case.upper - near],
        -eye[x < case.lower + near],
    ]
    residual = scipy.optimize.nnls(np.vstack([*normals, 0 * x]).T, -df)[1]
    return "local" if residual <= ACCURACY * max(np.linalg.norm(df), 1) else "false"


def ours(case, curvature):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
        sol = jaxfp.minimize(
            *case[1:3], case.x0, lower=case.lower, upper=case.upper, equality=case.equality,
            method=jaxfp.Adaptive(curvature),
        )  # fmt: skip
    return np.asarray(sol.x), bool(sol.success), int(sol.nfev)


def run(quick, track):
    solvers = {
        "jaxfp": lambda case: ours(case, "auto"),
        "jaxfp, secants": lambda case: ours(case, "secant"),
        "SLSQP": lambda case: slsqp(*case[1:7])(),
    }
    results = {name: [] for name in solvers}
    for case in track(list(cases())[:: 60 if quick else 1], "Hock-Schittkowski"):
        if judge(case, *ipopt(*case[1:7])()[:2]) != "solved":
            continue
        for name, solve in solvers.items():
            x, success, nfev = solve(case)
            results[name].append((case.name, judge(case, x, success), nfev))
        jax.clear_caches()

    def row(name, outcomes):
        kinds = {
            k: [n for n, kind, _ in outcomes if kind == k]
            for k in ("solved", "local", "failed", "false")
        }
        return {
            "solver": name,
            "problems": len(outcomes),
            **{kind: len(names) for kind, names in kinds.items()},
            "median evaluations": int(np.median([nfev for *_, nfev in outcomes])),
            "not solved": " ".join(n[2:] for n, kind, _ in outcomes if kind != "solved"),
        }

    return {"Hock-Schittkowski": [row(*item) for item in results.items()]}
