"""Robustness on small quadratic programs, against their planted answers."""

import jax
import numpy as np

from jaxfp import Status

from ..problems import planted_quadratic as planted
from .stress import solved_in, table, verdicts

SEED = 6
SHAPES = [(6, 1), (40, 1), (8, 6), (40, 10), (20, 60)]
ACCURACY = {"float64": 1e-7, "float32": 1e-5}


def trial(seed, count, kind, n, m, dtype="float32"):
    """Returns the solutions, and which verdicts are right and which are false."""
    rng = np.random.default_rng([seed, n, m, planted.KINDS.index(kind)])
    programs = [planted.draw(rng, kind, n, m) for _ in range(count)]
    sol = solved_in(dtype, _solve, jax.tree.map(lambda *a: np.stack(a), *programs))
    lanes = zip(programs, sol.x, sol.multiplier, sol.success, strict=True)
    optimal = [
        success and planted.is_optimal(kind, p, x, np.ravel(mu), ACCURACY[dtype])
        for p, x, mu, success in lanes
    ]
    expected = Status[kind.upper() if kind in ("infeasible", "unbounded") else "SUCCESS"]
    return sol, *verdicts(sol, np.array(optimal), expected)


_solve = jax.jit(jax.vmap(planted.Program.solve))


def run(quick, track):
    groups = {
        ("exact", kind): [trial(SEED, 40, kind, *shape) for shape in SHAPES[: 1 if quick else None]]
        for kind in track(planted.KINDS, "small quadratic programs")
    }
    return {"Small quadratic programs": table(groups)}
