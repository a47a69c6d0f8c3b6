"""The stress run for kinks in single variables."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..problems.planted_kinks import Kind, plant_batch
from .stress import ACCURACY, solved_in, table, verdicts

SEED = 7
COUNT = 200
# Variables, kinks in each, rows, equalities among them, and how the kinks are written.
SIZES = (
    (3, 1, 1, 0, "abs"),
    (6, 4, 1, 1, "interp"),
    (40, 200, 1, 0, "minimum"),
    (5, 2, 3, 1, "where"),
    (30, 6, 5, 2, "max of lines"),
    (30, 60, 4, 1, "indexed relu"),
)


@functools.partial(jax.jit, static_argnums=1)
def solve_batch(batch, kind):
    def solve(p):
        options = {"lower": p.lower, "upper": p.upper}
        equality = np.arange(kind.rows) < kind.equalities
        return jaxfp.minimize(p.f, p.g, p.x0, (kind,), equality=equality, **options)

    return jax.lax.map(solve, batch)


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def errors(p, x, kind):
    """The worst of the gap in f, the rows' violations, and the error in x where that is unique."""
    length = abs(p.x - p.origin) / p.unit + 1
    g = p.g(x, kind) / ((abs(p.line) + p.turnover) @ length)
    violation = jnp.where(jnp.arange(kind.rows) < kind.equalities, abs(g), g).max()
    unique = p.held | (p.square + p.log > 0)
    distance = jnp.where(unique, abs(x - p.x) / p.unit / length, 0).max()
    gap = abs(p.f(x, kind) - p.f(p.x, kind)) / p.scale
    return jnp.max(jnp.array([gap, violation, distance / 10]))


def trial(seed, count, kind, dtype="float32"):
    """Returns the solutions, and which verdicts are right and which are false."""
    batch = plant_batch(seed, count, kind)
    sol = solved_in(dtype, solve_batch, batch, kind)
    return sol, *verdicts(sol, np.asarray(errors(batch, sol.x, kind)) <= ACCURACY[dtype])


def run(quick, track):
    kinds = [Kind(*size[:4], coupled, size[4]) for coupled in (False, True) for size in SIZES]
    groups = {}
    for kind in track(kinds[:1] if quick else kinds, "stress with kinks"):
        structure = "coupled" if kind.coupled else "separable"
        label = f"{structure}, {kind.rows} rows, {kind.kinks} kinks by {kind.writing}"
        groups["exact", label] = [trial(SEED, COUNT, kind)]
        jax.clear_caches()
    return {"Stress run with kinks": table(groups)}
