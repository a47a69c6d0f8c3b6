"""Run by test_devices.py in a process of its own, which has several CPU devices."""

import contextlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxfp

ROOTS = np.arange(1.0, 65.0)
SPLIT = PartitionSpec("d")


def outputs(a, budget, x0, coupled=False, rows=False):
    """With any rising function of sum(a / x) as f, x is sqrt(a) scaled to the budget."""

    def total(tree):
        return sum(map(jnp.sum, jax.tree.leaves(tree)))

    def f(x, a):
        value = total(jax.tree.map(lambda a, x: a / jax.nn.relu(x), a, x))
        return jnp.log(value) if coupled else value

    def g(x, a):
        over = total(x) - budget
        return {"twice": [over, 2 * over], "idle": jnp.sum(x**2 / a) - budget**2} if rows else over

    def loss(a):
        sol = jaxfp.minimize(f, g, x0, (a,))
        return total(jax.tree.map(jnp.square, sol.x)), sol.x

    slope, x = jax.grad(loss, has_aux=True)(a)
    return x, slope


def check(function, args, x, slope):
    compiled = jax.jit(function).lower(*args).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
    for result, expected in zip(compiled(*args), (x, slope), strict=True):
        for leaf in jax.tree.leaves(result):
            assert leaf.sharding.spec[0] == "d"
            for shard in leaf.addressable_shards:
                np.testing.assert_allclose(shard.data, expected[shard.index], 1e-6, 1e-8)


def spread(array, mesh):
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, SPLIT), lambda i: array[i])


# At budget = sum(ROOTS) the loss is budget^2 sum(a) / sum(sqrt(a))^2.
SLOPE = 1 - np.sum(ROOTS**2) / ROOTS.sum() / ROOTS


def vector(mesh):
    a = spread(ROOTS**2, mesh)
    check(lambda a: outputs(a, ROOTS.sum(), jnp.ones_like(a)), [a], ROOTS, SLOPE)


def several_rows(mesh):
    a = spread(ROOTS**2, mesh)
    check(lambda a: outputs(a, ROOTS.sum(), jnp.ones_like(a), rows=True), [a], ROOTS, SLOPE)


def sparse_rows(mesh, outer=lambda f: f):
    """A budget for each of 1,200 groups, and an idle cap for each of the four columns."""
    a, total = spread(np.tile(ROOTS[:4] ** 2, (1200, 1)), mesh), ROOTS[:4].sum()

    def loss(a):
        sol = jaxfp.minimize(
            lambda x: outer(jnp.sum(a / x)),
            lambda x: (x.sum(1) - total, x.sum(0) - 1e5),
            jnp.ones_like(a),
        )
        return jnp.sum(sol.x**2), sol.x

    slope, x = jax.jit(jax.grad(loss, has_aux=True))(a)
    assert x.sharding.spec[0] == slope.sharding.spec[0] == "d"
    np.testing.assert_allclose(x, np.tile(ROOTS[:4], (1200, 1)), 1e-6)
    expected = 1 - np.sum(ROOTS[:4] ** 2) / total / ROOTS[:4]
    np.testing.assert_allclose(slope, np.tile(expected, (1200, 1)), 1e-6, 1e-7)


def coupled_sparse_rows(mesh):
    sparse_rows(mesh, jnp.log)


def sparse_batch(mesh):
    def solve(a):
        return jaxfp.minimize(lambda x: jnp.sum(a / x), lambda x: x.sum(1) - 10, jnp.ones_like(a)).x

    a = spread(np.tile(ROOTS[:4] ** 2, (8, 1200, 1)), mesh)
    x = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))(a)
    np.testing.assert_allclose(x, np.sqrt(a), 1e-6)
    few = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    np.testing.assert_allclose(jax.jit(lambda a: few(a[:, :3]))(a), np.sqrt(a)[:, :3], 1e-6)


def coupled_pytree(mesh):
    a = dict.fromkeys("pq", spread(ROOTS**2, mesh))
    check(
        lambda a: outputs(a, 2 * ROOTS.sum(), jax.tree.map(jnp.ones_like, a), True),
        [a],
        ROOTS,
        SLOPE,
    )


def batch(mesh, wrap=lambda f: f):
    scale = np.arange(1.0, 9.0)
    solve = jax.vmap(lambda a, budget: outputs(a, budget, jnp.ones(64)))
    args = spread(np.tile(ROOTS**2, (8, 1)), mesh), spread(scale * ROOTS.sum(), mesh)
    check(wrap(solve), args, np.outer(scale, ROOTS), np.outer(scale**2, SLOPE))


def manual(mesh):
    def summed(a):
        def f(x):
            return jax.lax.psum(jnp.sum(a / x), "d")

        return jaxfp.minimize(f, lambda x: x.sum() - 6, jnp.ones(16)).x

    with np.testing.assert_raises_regex(TypeError, "psum.*outside shard_map"):
        jax.shard_map(summed, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)(spread(ROOTS, mesh))
    batch(mesh, lambda f: jax.shard_map(f, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT))


def unsharded(mesh):
    sol = jaxfp.minimize(
        lambda x: (x - 2) @ (x - 2) + x.sum() ** 2, lambda x: x[:2] - 9, jnp.ones(4)
    )
    assert sol.solver == jaxfp.Solver.INTERIOR
    np.testing.assert_allclose(sol.x, 0.4)


if __name__ == "__main__":
    case, axes, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")  # which alone can be split into several devices
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType[axes],))
    with contextlib.nullcontext() if case in ("batch", "unsharded") else jax.set_mesh(mesh):
        globals()[case](mesh)
