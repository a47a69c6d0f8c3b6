"""Large batches of LAPACK calls, which can deadlock on a CPU, run in small groups."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp._tracing import lapack

from .common import close, slow

pytestmark = pytest.mark.skipif(
    jax.__version_info__ >= (0, 11, 1), reason="this jaxlib does not split batches"
)


def largest_batch(function, *args):
    """The most operations in any call on several matrices. jaxlib splits 2e5, at 10 m n k each.

    In a triangular solve, m n is the size of the right-hand side.
    """
    text = jax.jit(function).lower(*args).as_text()
    calls, work = re.findall(r"custom_call @lapack_(\w+).*? : \((.*?)\)", text), [0]
    assert calls
    for name, types in calls:
        shapes = [tuple(map(int, a.split("x"))) for a in re.findall(r"<([\dx]+)xf", types)]
        if math.prod(shapes[0][:-2]) > 1:
            work.append(10 * math.prod(shapes[1 if "trsm" in name else 0]) * min(shapes[0][-2:]))
    return max(work)


def factorisations(a):
    matrix = a @ a.T + jnp.eye(len(a))
    parts = (
        jnp.linalg.solve(matrix, a),
        jnp.linalg.cholesky(matrix),
        jnp.linalg.eigvalsh(matrix),
        jnp.linalg.svd(a, compute_uv=False),
        jnp.linalg.qr(matrix)[1],
    )
    return sum(jnp.sum(part**3) for part in parts)


@pytest.mark.parametrize("shape", [(7, 11, 8, 8), slow((2, 3, 30, 30))])
def test_groups_change_no_value_or_derivative(shape):
    def twice_differentiated(function):
        total = jax.value_and_grad(lambda a: jax.vmap(jax.vmap(function))(a).sum())
        return lambda a: jax.jvp(total, (a,), (a,))

    a = np.random.default_rng(0).normal(size=shape)
    whole, grouped = map(twice_differentiated, (factorisations, lapack.in_groups(factorisations)))
    assert largest_batch(grouped, a) <= 2e5 < largest_batch(whole, a)
    # Outside `jit`, no two calls run at once.
    expected = jax.tree.leaves(whole(a))
    for ours, theirs in zip(jax.tree.leaves(jax.jit(grouped)(a)), expected, strict=True):
        close(ours, theirs, 1e-9, 1e-9 * abs(theirs).max())


def test_a_batch_of_solves_and_its_gradient_hold_no_large_batch():
    """f factors a matrix under a custom derivative rule, and the solver those of the rows."""
    rng = np.random.default_rng(0)
    points, rows = rng.normal(size=(60, 30)), rng.uniform(size=(20, 60))

    def loss(weights):
        def f(x):
            return -jnp.linalg.slogdet((points.T * weights * x) @ points)[1]

        return jaxfp.minimize(f, lambda x: rows @ x - 1, jnp.ones(60)).x[0]

    gradient = jax.grad(lambda w: jax.vmap(jax.vmap(loss))(w).sum())
    assert largest_batch(gradient, jnp.ones((8, 4, 60))) <= 2e5


def test_a_batch_of_resizer_steps_holds_no_large_batch():
    rows = np.random.default_rng(0).uniform(size=(20, 60))
    resizer = jaxfp.resizer(lambda x: rows @ x - 1)

    def step(x):
        return resizer.update(-1 / x, resizer.init(x), x, value=-jnp.log(x).sum())[0]

    assert largest_batch(jax.vmap(step), jnp.ones((500, 60))) <= 2e5
