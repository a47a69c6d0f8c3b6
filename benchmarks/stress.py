"""Solve thousands of random convex problems, and check every verdict against the known answer."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from .planted import plant_batch

# What an answer must meet, in float64 arithmetic and relative to the problem's own scale.
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
# Problems with an inequality at each n, both separable and coupled; half as many have an equality.
COUNTS = {2: 1200, 5: 1200, 20: 1200, 100: 100}
SEED = 13  # one that no fix was tried on


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve_batch(batch, coupled, equality):
    def solve(p):
        box = {"lower": p.lower, "upper": p.upper}
        return jaxfp.minimize(p.f, p.g, p.x0, (coupled,), equality=equality, **box)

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


def trial(seed, count, n, coupled, equality, dtype):
    """Returns the batch, its solutions, and whether each is right."""
    batch = plant_batch(seed, count, n, coupled, equality)
    sol = solve_batch(jax.tree.map(lambda a: a.astype(dtype), batch), coupled, equality)
    error = errors(batch, sol.x.astype(float), sol.multiplier.astype(float), equality)
    return batch, sol, np.asarray(error <= ACCURACY[dtype])


def summary(label, dtype, results):
    success, nfev, right = (np.concatenate(a) for a in zip(*results, strict=True))
    return {
        "dtype": dtype,
        "kind": label,
        "problems": len(right),
        "solved": f"{np.mean(success & right):.2%}",
        "false successes": int(np.sum(success & ~right)),
        "median evaluations": int(np.median(nfev)),
    }


def run(quick, track):
    counts = {5: 100} if quick else COUNTS
    kinds = list(itertools.product(counts, (False, True), (False, True)))
    rows = []
    for dtype in ACCURACY:
        results = {}
        for n, coupled, equality in track(kinds, f"stress, {dtype}"):
            _, sol, right = trial(
                SEED, counts[n] // (2 if equality else 1), n, coupled, equality, dtype
            )
            label = f"coupled, n = {n}" if coupled else "separable"
            results.setdefault(label, []).append((sol.success, sol.nfev, right))
        results["all"] = list(itertools.chain(*results.values()))
        rows += [summary(label, dtype, result) for label, result in results.items()]
    return {"Stress run": rows}
