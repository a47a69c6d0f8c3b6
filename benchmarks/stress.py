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
SIZES = (2, 5, 20, 100)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve_batch(batch, coupled, equality):
    def solve(p):
        box = {"lower": p.lower, "upper": p.upper}
        return jaxfp.minimize(p.f, p.g, p.x0, (coupled,), equality=equality, **box)

    return jax.lax.map(solve, batch)


@functools.partial(jax.jit, static_argnums=3)
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
def errors(p, x, mu, equality):
    """The worst of the gap in f, the violation, and each variable's imbalance; and the error in x."""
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
    imbalance = jnp.where(unopposed, jnp.abs(push) / (jnp.abs(df) + jnp.abs(mu * dg) + bend + tiny), 0)
    return jnp.max(jnp.array([gap, violation, imbalance.max()])), jnp.max(jnp.abs(x - p.x) / length)


def trial(seed, count, n, coupled, equality, dtype):
    """Returns the batch, its solutions, whether each is right, and each error in x."""
    batch = plant_batch(seed, count, n, coupled, equality)
    sol = solve_batch(jax.tree.map(lambda a: a.astype(dtype), batch), coupled, equality)
    error, distance = errors(batch, sol.x.astype(float), sol.multiplier.astype(float), equality)
    return batch, sol, np.asarray(error <= ACCURACY[dtype]), np.asarray(distance)


def run(quick, track):
    sizes, count = ((5,), 100) if quick else (SIZES, 500)
    kinds = list(itertools.product(sizes, (False, True), (False, True)))
    rows = []
    for dtype in ACCURACY:
        results = [
            trial(0, count * (1 if equality else 2), n, coupled, equality, dtype)[1:]
            for n, coupled, equality in track(kinds, f"stress, {dtype}")
        ]
        success, nfev, right, distance = (
            np.concatenate(a) for a in zip(*((s.success, s.nfev, r, d) for s, r, d in results), strict=True)
        )
        rows.append(
            {
                "dtype": dtype,
                "problems": len(right),
                "solved": f"{np.mean(success & right):.2%}",
                "false successes": int(np.sum(success & ~right)),
                "median evaluations": int(np.median(nfev)),
                "99th percentile": int(np.percentile(nfev, 99)),
                "error in x, 99th percentile": float(np.percentile(distance[success], 99)),
            }
        )
    return {"Stress run": rows}
