"""Neither the answer nor the verdict depends on units or precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import Status, problems

from .common import A, close, neyman, quietly, solved, within


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_money_in_millions(offset):
    def f(x):
        return offset - 1e-3 * jnp.sum(jnp.array([1.0, 2, 3]) * jnp.log1p(x / 1e6))

    solved(jaxfp.minimize(f, within(9e6), jnp.full(3, 3e6)), [1e6, 3e6, 5e6], 5e-10)


@pytest.mark.parametrize(
    ("f_unit", "g_unit", "unit"),
    [(1e12, 1, [1] * 3), (1e-12, 1, [1] * 3), (1, 1e-9, [1] * 3), (1e6, 1e9, [1e-6, 1, 1e6])],
)
def test_rescaling(f_unit, g_unit, unit):
    unit = np.array(unit)
    f, g = (
        lambda x: float(f_unit) * jnp.sum(A * unit / x),
        lambda x: float(g_unit) * (jnp.sum(x / unit) - 6),
    )
    sol = jaxfp.minimize(f, g, np.ones(3))
    solved(sol, unit * [1, 2, 3], f_unit / g_unit)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_stays_float32(x64):
    with jax.enable_x64(x64):
        sol = neyman(A.astype(np.float32), x0=np.ones(3, np.float32))
    solved(sol, [1, 2, 3], 1, rtol=1e-4)
    assert sol.x.dtype == sol.fun.dtype == sol.multiplier.dtype == np.float32


def test_integer_start_becomes_the_default_float():
    sol = neyman(x0=[1, 1, 1])
    solved(sol, [1, 2, 3])
    assert sol.x.dtype == np.float64


@pytest.mark.slow
def test_a_tolerance_beyond_the_dtype_stalls_soon_at_the_answer():
    model = problems.Search.random(jax.random.key(0), 50)
    sol, usual = quietly(model.solve, tol=1e-12, dtype=jnp.float32), model.solve()
    assert sol.status == Status.STALLED
    assert sol.nit < 50
    close(sol.x, usual.x, 1e-4, atol=1e-5)


def test_steep_objective():
    sol = jaxfp.minimize(lambda x: jnp.sum(jnp.array([1, 512]) / x**8), within(3), [1.05, 1.95])
    solved(sol, [1, 2], 8)


@pytest.mark.parametrize("budget", [60.0, 300.0])
def test_nearly_saturated_objective(budget):
    b = np.array([1.0, 2.0, 0.5])
    sol = problems.Search(A, b, budget).solve()
    log_mu = (np.sum(np.log(A * b) / b) - budget) / np.sum(1 / b)
    solved(sol, (np.log(A * b) - log_mu) / b, np.exp(log_mu))


@pytest.mark.slow
def test_posynomial_of_size_1e150():
    model = problems.Posynomial.random(jax.random.key(0), 1000)
    assert model.f(model.x0) > 1e140
    assert model.solve().success
    with pytest.warns(jaxfp.ConvergenceWarning, match="overflow"):
        sol = model.solve(dtype=jnp.float32)
    assert sol.status == Status.NONFINITE
