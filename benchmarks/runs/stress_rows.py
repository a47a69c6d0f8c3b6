"""The stress run for several rows. An infeasible problem is solved if it ends INFEASIBLE."""

import collections
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfp

from ..problems.planted_rows import plant_batch
from .stress import ACCURACY, CURVATURES, rounded, solved_in, table, truly_infeasible, verdicts

SEED = 18
# Variables, rows, equalities among them, and problems of each structure.
SIZES = ((4, 2, 0, 700), (3, 8, 1, 600), (12, 5, 2, 700), (40, 30, 6, 500))


class Kind(NamedTuple):
    n: int
    rows: int
    equalities: int
    coupled: bool
    curved: bool


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve_batch(batch, kind, curvature):
    def solve(p):
        return jaxfp.minimize(
            p.f,
            p.g,
            p.x0,
            (kind.coupled, kind.curved),
            lower=p.lower,
            upper=p.upper,
            equality=np.arange(kind.rows) < kind.equalities,
            method=jaxfp.Adaptive(curvature),
        )

    return jax.lax.map(solve, batch)


@functools.partial(jax.jit, static_argnums=3)
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
def errors(p, x, mu, equalities):
    """The worst of the gap in f, the rows' violations, and each variable's imbalance."""
    z, x, tiny = (p.x - p.origin) / p.unit, jnp.clip(x, p.lower, p.upper), jnp.finfo(float).tiny
    length = jnp.abs(p.x) + p.unit * (z + 0.1)
    df, dg = jax.grad(p.f)(p.x), jax.jacfwd(p.g)(p.x)
    hessian = jax.hessian(lambda y: p.f(y) + p.mu @ p.g(y))(p.x)
    bend = jnp.nan_to_num(jnp.abs(hessian), posinf=0) @ length
    scale = (jnp.abs(df) + jnp.abs(p.mu) @ jnp.abs(dg) + bend) @ length
    gap = jnp.abs(p.f(x) - p.f(p.x)) / (scale + 1e-9 * jnp.abs(p.f(p.x)) + tiny)

    df, dg, g = jax.grad(p.f)(x), jax.jacfwd(p.g)(x), p.g(x)
    violation = jnp.where(jnp.arange(len(g)) < equalities, jnp.abs(g), g)
    violation /= jnp.abs(dg) @ jnp.maximum(length, jnp.abs(x)) + tiny
    push, near = -(df + mu @ dg), 1e-6 * length
    unopposed = jnp.where(push > 0, x < p.upper - near, x > p.lower + near)
    own = jnp.abs(jax.hessian(lambda y: mu @ p.g(y))(x)) @ length
    bend += jnp.nan_to_num(own, posinf=0)  # a variable may be at a row's minimum
    imbalance = jnp.abs(push) / (jnp.abs(df) + jnp.abs(mu) @ jnp.abs(dg) + bend + tiny)
    # Where the rows leave a single point, their slopes vanish, and only x can show it right.
    backward = jnp.maximum(violation.max(), jnp.where(unopposed, imbalance, 0).max())
    return jnp.maximum(gap, jnp.minimum(backward, (abs(x - p.x) / length).max()))


def tangents_conflict(p, kind):
    """At the planted point, by HiGHS. The rows are convex, so then they conflict too."""
    unit, k = p.unit * 1e-7, kind.equalities  # so that rounding is of the order of 1
    slopes = np.asarray(jax.jacfwd(p.g)(p.x) * unit)
    scale = abs(slopes).sum(1) + np.finfo(float).tiny
    rows, limits = slopes / scale[:, None], -p.g(p.x) / scale
    box = np.c_[p.lower - p.x, p.upper - p.x] / unit[:, None]
    return optimize.linprog(0 * unit, rows[k:], limits[k:], rows[:k], limits[:k], box).status == 2


planted = functools.lru_cache(maxsize=2)(plant_batch)


def trial(seed, count, kind, curvature, dtype="float32"):
    """Returns the solutions, and which verdicts are right and which are false."""
    batch = planted(seed, count, *kind)
    sol = solved_in(dtype, solve_batch, batch, kind, curvature)
    both = batch, rounded(batch, dtype)  # an answer may suit either
    error = np.fmin(*(errors(p, sol.x, sol.multiplier, kind.equalities) for p in both))
    expected = np.where(batch.feasible, jaxfp.Status.SUCCESS, jaxfp.Status.INFEASIBLE)
    right, false = verdicts(sol, error <= ACCURACY[dtype], expected)
    false &= ~truly_infeasible(both[1], sol, false, sol.multiplier)
    for i in np.flatnonzero(false & (sol.status == jaxfp.Status.INFEASIBLE)):
        false[i] = not tangents_conflict(jax.tree.map(lambda a, i=i: a[i], both[1]), kind)
    return sol, right, false


def run(quick, track):
    cases = [
        (Kind(*size, coupled, curved), count)
        for *size, count in SIZES
        for coupled, curved in itertools.product((False, True), repeat=2)
    ]
    cases = [(Kind(12, 5, 2, False, True), 100)] if quick else cases
    groups = collections.defaultdict(list)
    for kind, count in track(cases, "stress with several rows"):
        for curvature in CURVATURES[: 1 if quick else None]:
            groups[curvature, describe(kind)].append(trial(SEED, count, kind, curvature))
        jax.clear_caches()
    return {"Stress run with several rows": table(groups)}


def describe(kind):
    return f"{'coupled' if kind.coupled else 'separable'}, {'curved' if kind.curved else 'linear'}"
