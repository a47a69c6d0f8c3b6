"""Solve thousands of random convex problems, and check every verdict against the known answer.

The runs are in JAX's default mode, so their data and answers are rounded to float32. The tests take
slices of them with float64 data too.
"""

import collections
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfp
from jaxfp import Status

from ..problems import planted_hard, planted_tables
from ..problems.planted import plant_batch

# What an answer must meet, in float64 arithmetic and relative to the problem's own scale.
ACCURACY = {"float64": 1e-6, "float32": 1e-5}
# Problems with an inequality at each n; half as many have an equality.
COUNTS = {2: 1200, 5: 1200, 20: 1200, 100: 100}
# Problems of each hard kind, and the error in the kind's own measure that makes an answer wrong.
HARD_COUNT, HARD_ACCURACY = 500, {"float64": 1e-5, "float32": 1e-4}
KINDS = planted_hard.KINDS | planted_tables.KINDS
CURVATURES = "exact", "secant"
SEED = 57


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
    # Rounded data leave the planted point off its row, at a price between these two multipliers.
    gap = jnp.abs(p.f(x) - p.f(p.x)) - jnp.maximum(abs(p.mu), abs(mu)) * abs(p.g(p.x))
    gap /= jnp.sum((jnp.abs(df) + bend) * length) + rounding + tiny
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


def solved_in(dtype, solve, data, *static):
    """In the mode in which JAX has that type. The solution comes back on the host, in float64."""

    def cast(tree, dtype):
        return jax.tree.map(
            lambda a: np.asarray(a, dtype) if np.asarray(a).dtype.kind == "f" else a, tree
        )

    with jax.enable_x64(dtype == "float64"):
        return cast(solve(cast(data, dtype), *static), float)


def verdicts(sol, optimal, expected=Status.SUCCESS):
    """Which are right, and which are false. A solve that gives up is neither."""
    status = np.asarray(sol.status)
    right = (status == expected) & (optimal | (status != Status.SUCCESS))
    return right, ~right & np.isin(status, [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED])


def rounded(batch, dtype):
    """The problems as the solver saw them."""
    return jax.tree.map(lambda a: a.astype(dtype).astype(float) if a.dtype == float else a, batch)


def truly_infeasible(batch, sol, doubted, weights):
    """Where rounding has left no point that brings this sum of rows to zero, by L-BFGS-B."""
    proven = np.zeros_like(doubted)
    for i in np.flatnonzero(doubted & (sol.status == Status.INFEASIBLE)):
        p = jax.tree.map(lambda a, i=i: a[i], batch)

        def total(z, p=p, weight=weights[i]):
            return jnp.sum(weight * p.g(p.origin + z * p.unit))

        start, low, high = ((a - p.origin) / p.unit for a in (p.x, p.lower, p.upper))
        box = optimize.Bounds(np.minimum(low + 1e-12, high), high)  # off any pole
        value = jax.value_and_grad(total)
        proven[i] = optimize.minimize(value, start, jac=True, bounds=box, tol=0).fun > 0
    return proven


def trial(seed, count, n, path, dtype="float32"):
    """Returns the solutions, and which verdicts are right and which are false."""
    equality, coupled = path.constraint == "equality", path.structure in ("coupled", "branching")
    batch = planted(seed, count, n, coupled, equality, path.constraint == "linear")
    sol = solved_in(dtype, solve_batch, batch, path)
    # An answer may suit the data as they were drawn, or as they were rounded.
    drawn, batch = batch, rounded(batch, dtype)
    error = np.fmin(*(errors(p, sol.x, sol.multiplier, equality) for p in (drawn, batch)))
    right, false = verdicts(sol, error <= ACCURACY[dtype])
    return sol, right, false & ~truly_infeasible(batch, sol, false, np.sign(sol.constraint))


def hard_trial(seed, count, name, curvature, dtype="float32"):
    """As `trial`, for one of the hard kinds."""
    kind, rng, method = KINDS[name], np.random.default_rng(seed), jaxfp.Adaptive(curvature)
    draws = [kind.draw(rng, lambda a: a.astype(dtype).astype(float)) for _ in range(count)]
    data = [np.stack(a).astype(float) for a in zip(*draws, strict=True)][:-1]
    solve = functools.partial(jax.lax.map, lambda a: jaxfp.minimize(**kind.pose(*a), method=method))
    sol = solved_in(dtype, solve, data)
    error = np.array([kind.error(x, *draw) for x, draw in zip(sol.x, draws, strict=True)])
    return sol, *verdicts(sol, error <= HARD_ACCURACY[dtype])


def kinds(counts):
    """Each (n, count, structure, constraint). The rarer paths are taken at one size."""
    for n, count in counts.items():
        for structure, constraint in itertools.product(
            ("separable", "unproven", "coupled", "branching"), ("curved", "linear", "equality")
        ):
            if n == 5 or (structure in ("separable", "coupled") and constraint != "linear"):
                yield n, count // (2 if constraint == "equality" else 1), structure, constraint


def summary(trials):
    """Of several results of `trial`."""
    columns = zip(*((sol.nit, sol.nfev, *rest) for sol, *rest in trials), strict=True)
    nit, nfev, right, false = map(np.hstack, columns)
    return {
        "problems": len(right),
        "solved": f"{np.mean(right):.2%}",
        "false": int(np.sum(false)),
        "median iterations": int(np.median(nit)),
        "median evaluations": int(np.median(nfev)),
    }


def table(groups):
    """A row for each (curvature, kind), and then one for all the kinds of that curvature."""
    rows = []
    for curvature in dict.fromkeys(label[0] for label in groups):
        parts = {kind: trials for (c, kind), trials in groups.items() if c == curvature}
        parts["all"] = [each for trials in parts.values() for each in trials]
        rows += [{"curvature": curvature, "kind": k} | summary(a) for k, a in parts.items()]
    return rows


def run(quick, track):
    cases = [(5, 100, "separable", "curved")] if quick else list(kinds(COUNTS))
    curvatures, groups = CURVATURES[: 1 if quick else None], collections.defaultdict(list)
    for n, count, structure, constraint in track(cases, "stress"):
        for curvature in curvatures:
            kind = f"{structure}, {'curved' if constraint == 'curved' else 'linear'}"
            groups[curvature, kind].append(
                trial(SEED, count, n, Path(structure, constraint, curvature))
            )
        jax.clear_caches()  # each kernel takes memory maps, and a process has only so many
    for name in track(list(KINDS)[: 1 if quick else None], "hard kinds"):
        for curvature in curvatures:
            groups[curvature, name].append(hard_trial(SEED, HARD_COUNT, name, curvature))
        jax.clear_caches()
    return {"Stress run": table(groups)}
