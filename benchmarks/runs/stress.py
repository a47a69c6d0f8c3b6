"""Solve thousands of random convex problems, and check every verdict against the known answer."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..problems import planted_hard, planted_tables
from ..problems.planted import plant_batch

# What an answer must meet, in float64 arithmetic and relative to the problem's own scale.
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
# Problems with an inequality at each n; half as many have an equality.
COUNTS = {2: 1200, 5: 1200, 20: 1200, 100: 100}
# Problems of each hard kind, and the error in the kind's own measure that makes an answer wrong.
HARD_COUNT, HARD_ACCURACY = 500, {"float64": 1e-5, "float32": 1e-2}
KINDS = planted_hard.KINDS | planted_tables.KINDS
SEED = 49  # one that no fix was tried on


class Path(NamedTuple):
    """A way through the solver.

    An unproven problem is separable, but written as if coupled. A branching one is coupled, and
    written as if it might have a kink, which is how the solver sees every NumPy function.
    """

    structure: str  # "separable", "unproven", "coupled" or "branching"
    constraint: str  # "curved", "linear" or "equality", which is linear too
    curvature: str


@functools.partial(jax.jit, static_argnums=1)
def solve_batch(batch, path):
    def solve(p):
        return jaxfp.minimize(
            (lambda x, _: p.f(x) + 0 * abs(x[0])) if path.structure == "branching" else p.f,
            p.g if path.constraint == "curved" else p.linear_g,
            p.x0,
            (path.structure != "separable",),
            lower=p.lower,
            upper=p.upper,
            equality=path.constraint == "equality",
            method=jaxfp.Adaptive(path.curvature),
        )

    return jax.lax.map(solve, batch)


@functools.partial(jax.jit, static_argnums=3)
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
def errors(p, x, mu, equality):
    """The worst of the gap in f, the violation, and each variable's imbalance."""
    z, x = (p.x - p.origin) / p.unit, jnp.clip(x, p.lower, p.upper)
    length = jnp.abs(p.x) + p.unit * (z + 0.1)
    moving = p.lower < p.upper

    def slopes(y):
        return (jnp.where(moving, jax.grad(fn)(y), 0) for fn in (p.f, p.g))

    df, dg = slopes(p.x)
    hessian = jax.hessian(lambda y: p.f(y) + p.mu * p.g(y))(p.x)
    bend = jnp.where(moving, jnp.nan_to_num(jnp.abs(hessian), posinf=0) @ length, 0)
    tiny = jnp.finfo(float).tiny
    rounding = 1e-9 * jnp.abs(p.f(p.x))
    gap = jnp.abs(p.f(x) - p.f(p.x)) / (jnp.sum((jnp.abs(df) + bend) * length) + rounding + tiny)
    violation = jnp.abs(p.g(x)) if equality else jnp.maximum(p.g(x), 0)
    violation /= jnp.sum(jnp.abs(dg) * length) + jnp.abs(p.g_unit * p.budget) * 1e-3 + tiny

    # A variable too light to show in f must be in balance all the same.
    df, dg = slopes(x)
    push, near = -(df + mu * dg), 1e-6 * length
    unopposed = jnp.where(push > 0, x < p.upper - near, x > p.lower + near)
    imbalance = jnp.where(
        unopposed, jnp.abs(push) / (jnp.abs(df) + jnp.abs(mu * dg) + bend + tiny), 0
    )
    return jnp.max(jnp.array([gap, violation, imbalance.max()]))


planted = functools.lru_cache(maxsize=2)(plant_batch)


def trial(seed, count, n, path, dtype):
    """Returns the batch, its solutions, and whether each is right."""
    equality = path.constraint == "equality"
    batch = planted(
        seed,
        count,
        n,
        path.structure in ("coupled", "branching"),
        equality,
        path.constraint == "linear",
    )
    sol = solve_batch(jax.tree.map(lambda a: a.astype(dtype), batch), path)
    error = errors(batch, sol.x.astype(float), sol.multiplier.astype(float), equality)
    return batch, sol, np.asarray(error <= ACCURACY[dtype])


def hard_trial(seed, count, name, curvature, dtype):
    """Returns the solutions, and the error of each."""
    kind, rng, method = KINDS[name], np.random.default_rng(seed), jaxfp.Adaptive(curvature)
    draws = [kind.draw(rng, lambda a: a.astype(dtype).astype(float)) for _ in range(count)]
    data = [np.stack(a).astype(dtype) for a in zip(*draws, strict=True)][:-1]
    sol = jax.lax.map(lambda a: jaxfp.minimize(**kind.pose(*a), method=method), data)
    pairs = zip(np.asarray(sol.x, float), draws, strict=True)
    return sol, np.array([kind.error(x, *draw) for x, draw in pairs])


def kinds(counts):
    """Each (n, count, structure, constraint). The rarer paths are taken at one size."""
    for n, count in counts.items():
        for structure, constraint in itertools.product(
            ("separable", "unproven", "coupled", "branching"), ("curved", "linear", "equality")
        ):
            if n == 5 or (structure in ("separable", "coupled") and constraint != "linear"):
                yield n, count // (2 if constraint == "equality" else 1), structure, constraint


def summary(label, results):
    row = dict(zip(("curvature", "structure", "g"), label, strict=True))
    for dtype, parts in results.items():
        right, false, nfev = (np.concatenate(a) for a in zip(*parts, strict=True))
        row |= {
            "problems": len(right),
            f"solved, {dtype}": f"{np.mean(right):.2%}",
            f"false, {dtype}": int(np.sum(false)),
        }
        row.setdefault("median evaluations", int(np.median(nfev)))
    return row


def run(quick, track):
    cases = [(5, 100, s, "curved") for s in ("separable", "coupled")] if quick else kinds(COUNTS)
    paths = list(itertools.product(("exact", "secant"), ACCURACY))
    hard, groups = list(KINDS), {}
    if quick:
        cases, paths, hard = cases[:1], paths[:1], hard[:1]

    def record(label, dtype, sol, right):
        success = np.asarray(sol.success)
        for key in (label, (label[0], "all", "")):
            parts = groups.setdefault(key, {}).setdefault(dtype, [])
            parts.append((success & right, success & ~right, np.asarray(sol.nfev)))

    for n, count, structure, constraint in track(list(cases), "stress"):
        for curvature, dtype in paths:
            _, sol, right = trial(SEED, count, n, Path(structure, constraint, curvature), dtype)
            g = "curved" if constraint == "curved" else "linear"
            record((curvature, structure, g), dtype, sol, right)
        jax.clear_caches()  # each kernel takes memory maps, and a process has only so many
    for name in track(hard, "hard kinds"):
        for curvature, dtype in paths:
            sol, error = hard_trial(SEED, HARD_COUNT, name, curvature, dtype)
            record((curvature, name, ""), dtype, sol, error <= HARD_ACCURACY[dtype])
        jax.clear_caches()
    order = sorted(groups, key=lambda label: (label[0], label[1] == "all"))
    return {"Stress run": [summary(label, groups[label]) for label in order]}
