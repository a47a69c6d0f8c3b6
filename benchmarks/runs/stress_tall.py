"""Robustness on fits to tall, dense data, against their planted answers."""

import jax
import numpy as np

from ..problems import planted_tall as planted
from .stress import solved_in, table, verdicts

SEED = 4  # one that no fix was tried on
SHAPES = [(20, 1), (100, 1), (100, 4), (300, 1)]
ACCURACY = {"float64": 1e-7, "float32": 1e-5}


def trials(seed, count, kind, n, m, dtype="float32"):
    """For each problem, its solution and whether its verdict is right, and whether it is false."""
    rng = np.random.default_rng([seed, n, m, planted.KINDS.index(kind)])
    for _ in range(count):
        fit = planted.draw(rng, kind, n, m)
        sol = solved_in(dtype, _solve, fit)
        yield sol, *verdicts(sol, planted.is_right(fit, sol.x, ACCURACY[dtype]))


_solve = jax.jit(planted.Fit.solve)


def run(quick, track):
    shapes = SHAPES[: 1 if quick else None]
    groups = {
        ("exact", kind): [each for shape in shapes for each in trials(SEED, 20, kind, *shape)]
        for kind in track(planted.KINDS, "tall data")
    }
    return {"Tall data": table(groups)}
