"""The stress run for many sparse rows. An infeasible problem is solved if it ends INFEASIBLE."""

import collections
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

import jaxfp

from ..problems.planted_sparse import plant_batch
from .stress import solved_in, table, verdicts
from .stress_rows import describe

ACCURACY = {"float64": 1e-6, "float32": 1e-4}
SEED = 2033
# Variables, rows, whether f is coupled, and the problems of each kind of row.
SIZES = (
    (400, 300, False, 400),
    (1200, 100, False, 300),
    (200, 600, False, 280),
    (1600, 1200, False, 18),
    (8000, 5000, False, 2),
    (100, 80, True, 450),
    (400, 300, True, 50),
)


class Kind(NamedTuple):
    n: int
    rows: int
    coupled: bool
    curved: bool


@functools.partial(jax.jit, static_argnums=1)
def solve(p, kind):
    equality = np.arange(kind.rows) < kind.rows // 5
    return jaxfp.minimize(p.f, p.g, p.x0, kind[2:], lower=p.lower, upper=p.upper, equality=equality)


@jax.jit
def slopes(p, x, length):
    """Of f, and the size of its curvature over a length."""
    own = jax.jvp(jax.grad(lambda y: p.f(y, False, True)), (x,), (length,))[1]
    springs = p._replace(spring=abs(p.spring))  # so that their terms do not cancel
    coupled = jax.grad(lambda y: springs.f(y, True, True) - springs.f(y, False, True))
    bend = abs(own) + abs(jax.jvp(coupled, (x,), (length,))[1])
    return jax.grad(p.f)(x, True, True), bend


@np.errstate(all="ignore")
def error(p, x, mu):
    """The worst of the gap in f, the rows' violations, and each variable's imbalance."""
    count, tiny, x = len(p.limit), np.finfo(float).tiny, np.clip(x, p.lower, p.upper)
    length = np.abs(p.x) + p.x - p.origin + 0.1 * p.unit

    def entries(x):
        z = (x - p.origin) / p.unit
        first = p.line - p.inverse / (z + p.shift) ** 2 + 2 * p.square * z
        second = 2 * p.inverse / (z + p.shift) ** 3 + 2 * p.square
        return first * p.g_unit[p.row] / p.unit, second * p.g_unit[p.row] / p.unit**2

    (df, bend), (dg, curvature) = slopes(p, p.x, length), entries(p.x)
    bend = np.nan_to_num(np.abs(bend), posinf=0) + (p.mu[p.row] * curvature).sum(0) * length
    scale = (np.abs(df) + np.abs(p.mu[p.row] * dg).sum(0) + bend) @ length
    f, least = (p.f(y, True, True) for y in (x, p.x))
    gap = np.abs(f - least) / (scale + 1e-9 * np.abs(least) + tiny)

    df, dg, g = slopes(p, x, length)[0], entries(x)[0], p.g(x, True, True)
    # With the curvature, for a row that is at its own least value.
    terms = (np.abs(dg) + curvature * length) * np.maximum(length, np.abs(x))
    held = np.bincount(p.row.ravel(), terms.ravel(), count)
    violation = np.where(np.arange(count) < count // 5, np.abs(g), g) / (held + tiny)
    push, near = -(df + (mu[p.row] * dg).sum(0)), 1e-6 * np.maximum(length, np.abs(x))
    unopposed = np.where(push > 0, x < p.upper - near, x > p.lower + near)
    bend += (np.abs(mu[p.row]) * curvature).sum(0) * length  # a variable may be at a row's minimum
    imbalance = np.abs(push) / (np.abs(df) + np.abs(mu[p.row] * dg).sum(0) + bend + tiny)
    # Where the rows leave a single point, their slopes vanish, and only x can show it right.
    imbalance = np.where(unopposed, np.minimum(imbalance, abs(x - p.x) / length), 0)
    return max(gap, violation.max(), imbalance.max())


def trial(p, kind, dtype="float32"):
    """Returns the solution, and whether its verdict is right, and whether it is false."""
    sol = solved_in(dtype, solve, p, kind)
    optimal = bool(
        p.feasible and sol.success and error(p, sol.x, sol.multiplier) <= ACCURACY[dtype]
    )
    return sol, *verdicts(sol, optimal, jaxfp.Status["SUCCESS" if p.feasible else "INFEASIBLE"])


def problems(seed, count, kind):
    batch = plant_batch(seed, count, *kind)
    return [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(count)]


def run(quick, track):
    cases = [
        (Kind(n, rows, coupled, curved), count)
        for (n, rows, coupled, count), curved in itertools.product(SIZES, (False, True))
    ]
    groups = collections.defaultdict(list)
    for kind, count in track([(cases[0][0], 20)] if quick else cases, "stress with sparse rows"):
        groups["exact", describe(kind)] += [trial(p, kind) for p in problems(SEED, count, kind)]
        jax.clear_caches()
    return {"Stress run with sparse rows": table(groups)}
