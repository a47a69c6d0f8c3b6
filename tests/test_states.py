"""Long running sums, which get variables of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfp
from benchmarks.problems import programs
from benchmarks.problems.layers import battery_gradient
from jaxfp import Solver, Status

from .common import close, quietly, slow


@pytest.mark.versions
@pytest.mark.parametrize("hours", [48, slow(6000)])
def test_a_battery_by_cumsum_is_the_one_with_levels(hours, float32):
    rng = np.random.default_rng(0)
    family, weights = programs.battery_by_cumsum(rng, 2 * hours), rng.normal(size=(2, hours))
    price = np.float32(family.draw(rng))

    def loss(price):
        sol = jaxfp.minimize(**family.pose(price), history=True, max_steps=60)
        return jnp.vdot(weights, sol.x), sol

    slope, sol = jax.jit(jax.grad(loss, has_aux=True))(price)
    assert sol.success and sol.solver == Solver.INTERIOR
    assert sol.history.multiplier[1].shape == (61, hours)
    x, (empty, full) = np.float64(sol.x), map(np.float64, sol.multiplier)
    level = programs.CAPACITY / 2 + np.cumsum([programs.EFFICIENCY, -1 / programs.EFFICIENCY] @ x)
    close(sol.constraint[0], -level, 0, 1e-4)
    # Each trade is the best one at the worth of stored energy that the multipliers imply.
    worth = np.cumsum((empty - full)[::-1])[::-1]
    gains = worth * programs.EFFICIENCY - price, price - worth / programs.EFFICIENCY
    close(x, np.clip(np.array(gains) / (2 * programs.WEAR), 0, 1), 0, 2e-3)
    if hours < 100:
        level = np.where(empty > 0, 0, np.where(full > 0, programs.CAPACITY, level))
        close(
            slope,
            battery_gradient(
                family.form(price), np.append(x, level), np.append(weights, 0 * level)
            ),
            0,
            1e-3,
        )


@pytest.mark.slow
def test_curved_terms_summed_backwards_along_an_axis():
    """Under nested caps on the squares, these are the isotonic fit of the caps' steps."""
    steps = np.random.default_rng(0).uniform(1, 5, (2, 40))
    caps = np.cumsum(steps[:, ::-1], 1)[:, ::-1]

    def solve(caps, x0, **options):
        def g(x):
            return jax.lax.cumsum(x**2, 1, reverse=True) - caps

        return quietly(jaxfp.minimize, lambda x: -x.sum(), g, x0, **options)

    sol = solve(caps, jnp.zeros((2, 40)))
    best = [scipy.optimize.isotonic_regression(a, increasing=False).x for a in steps]
    assert sol.success
    close(sol.x**2, best)
    assert solve(caps, sol).nit <= 2
    early = solve(caps, jnp.zeros((2, 40)), max_steps=2)
    close(early.constraint, np.cumsum(early.x[:, ::-1] ** 2, 1)[:, ::-1] - caps)


@pytest.mark.slow
def test_a_conflict_names_the_users_own_rows():
    demand = np.full(50, 0.5)
    demand[10] = 7

    def shortfall(x):
        return jnp.cumsum(demand - x)

    sol = quietly(jaxfp.minimize, jnp.sum, shortfall, jnp.zeros(50), upper=1)
    assert sol.status == Status.INFEASIBLE and "g[10] cannot be met" in sol.message
