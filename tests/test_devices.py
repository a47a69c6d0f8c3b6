"""Sharding, and the code that a GPU gets."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from benchmarks.runs import release
from jaxfp import problems

from .common import ROOT, close, slow


def launch(*args):
    return subprocess.Popen([sys.executable, "-m", "tests.sharded", *map(str, args)], cwd=ROOT)


@pytest.mark.parametrize(
    ("case", "axes"),
    [
        slow("vector", "Explicit"),
        slow("several_rows", "Auto"),
        slow("several_rows", "Explicit"),
        slow("sparse_rows", "Auto"),
        ("sparse_rows", "Explicit"),
        slow("coupled_sparse_rows", "Explicit"),
        slow("sparse_batch", "Explicit"),
        ("coupled_pytree", "Auto"),
        slow("coupled_pytree", "Explicit"),
        slow("batch", "Auto"),
        ("batch", "Explicit"),
        slow("manual", "Explicit"),
    ],
)
def test_stays_sharded_through_the_solve_and_its_gradient(case, axes):
    assert launch(case, axes).wait(300) == 0


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [launch("vector", "Auto", port, rank) for rank in range(2)]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def lowered_for_cuda(loss, data):
    text = jax.jit(jax.grad(loss)).trace(data).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|stablehlo\.(sort|send|recv|infeed|outfeed)", text)
    return text


def test_one_row_lowers_for_cuda_with_no_library_call():
    model = problems.Search.random(jax.random.key(0), 16)
    assert "custom_call" not in lowered_for_cuda(lambda m: (m.solve().x ** 2).sum(), model)


@pytest.mark.parametrize("curvature", ["exact", slow("secant")])
def test_no_product_is_rounded_to_tf32(curvature):
    def loss(a):
        f, g = lambda x: jnp.log(a @ (1 / x)), lambda x: jnp.eye(2, 3, dtype=a.dtype) @ x - 1
        options = {"upper": 9, "method": jaxfp.Adaptive(curvature), "dtype": jnp.float32}
        return (jaxfp.minimize(f, g, jnp.ones_like(a), **options).x ** 2).sum()

    products = re.findall(r"stablehlo\.dot.*", lowered_for_cuda(loss, jnp.ones(3, "float32")))
    assert len(products) > 10 and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_a_precision_that_the_user_asks_for_is_kept():
    def loss(a):
        f, g = lambda x: jnp.dot(a, 1 / x, precision="high"), lambda x: x.sum() - 6
        return jaxfp.minimize(f, g, jnp.ones_like(a), dtype=jnp.float32).x[0]

    assert "[HIGH, HIGH]" in lowered_for_cuda(loss, jnp.ones(3, "float32"))


@pytest.mark.versions
def test_one_trace_lowers_to_each_devices_own_code(float32):
    """A CPU takes a batch of coupled problems a few dozen at a time, and a GPU all at once."""

    def solve(a):
        return jaxfp.minimize(lambda x: jnp.log(jnp.sum(a / x)), lambda x: x.sum() - 6, a).x

    traced = jax.jit(jax.vmap(solve)).trace(jnp.ones((4096, 7)))
    cpu, cuda = (
        set(re.findall(r"tensor<(\d+)x7xf64>", traced.lower(lowering_platforms=(name,)).as_text()))
        for name in ("cpu", "cuda")
    )
    assert max(map(int, cuda - {"1"})) == min(map(int, cuda - {"1"})) == 4096
    assert any(1 < int(lanes) < 4096 for lanes in cpu)


def test_the_code_that_a_gpu_gets_solves_a_batch():
    """It holds no library call, so any device can run it."""

    def solve(a):
        return jaxfp.minimize(lambda x: jnp.log(jnp.sum(a / x)), lambda x: x.sum() - 6, a).x

    a, unchecked = np.arange(1.0, 16).reshape(3, 5), [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(
        jax.jit(jax.vmap(solve)), platforms=["cuda"], disabled_checks=unchecked
    )
    close(export(a).call(a), 6 * a**0.5 / (a**0.5).sum(1, keepdims=True))


@pytest.mark.slow
def test_an_unsharded_problem_ignores_the_other_devices():
    assert launch("unsharded", "Auto").wait(300) == 0


@pytest.mark.versions
def test_a_sum_by_group_is_spread_over_copies_on_a_gpu_alone(float32):
    n = 2**16

    def loss(a, group):
        f, g = lambda x: jnp.sum(a / x), lambda x: jax.ops.segment_sum(x, group, 100) - 1
        return jaxfp.minimize(f, g, jnp.ones_like(a)).x[0]

    traced = jax.jit(jax.grad(loss)).trace(jnp.ones(n), jnp.arange(n) % 100)
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    plain = rf"\(tensor<100xf64>, tensor<{n}x1xi\d+>, tensor<{n}xf64>\)"
    assert re.search(plain, cpu) and not re.search(plain, cuda)


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="the counts are those of JAX 0.10")
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="and of a CPU")
@pytest.mark.parametrize(
    ("name", "n", "most"),
    [("search", 1000, 180), slow("coverage", 400, 330), slow("portfolio", 50, 430)],
)
def test_the_count_of_kernels_which_the_first_call_grows_with(name, n, most):
    draw, solve = release.posed(name, n)
    lowered = jax.jit(solve).lower(*draw(np.random.default_rng(0)))
    compiled = lowered.compile({"xla_cpu_use_fusion_emitters": True})  # as users have it
    assert compiled.as_text().count(" fusion(") <= most


def test_a_slice_at_the_default_optimisation_level():
    """The rest of the suite turns XLA's optimiser off, which no user does."""
    chosen = "(stress_run and separable-curved-exact) or common_level or near_tie or guarded_slope"
    files = [f"tests/test_{name}.py" for name in ("properties", "verdict", "scipy")]
    command = [sys.executable, "-m", "pytest", "-q", "-n0", "-k", chosen, *files]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"XLA_FLAGS": ""}, check=True)
