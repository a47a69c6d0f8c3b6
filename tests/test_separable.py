"""The dual solver is complete by itself, and its safeguards hold."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy.optimize import brentq
from scipy.special import expit

import jaxfp
from benchmarks.planted import hard, runner
from jaxfp import Solver, Status

from .common import close, slow, solved, within


def test_each_lane_of_a_batch_ends_with_its_own_status():
    def solve(a, cost, budget, upper, max_steps):
        f, g = lambda x: jnp.sum(a / x - x), lambda x: cost @ x - budget
        return jaxfp.minimize(f, g, jnp.zeros(2), lower=0.0, upper=upper, max_steps=max_steps)

    lanes = {
        Status.SUCCESS: ([1, 4], [1, 1], 3, np.inf, 500),  # from a pole
        Status.MAX_STEPS: ([1, 4], [1, 1], 3, np.inf, 0),
        Status.INFEASIBLE: ([1, 4], [-1, -1], -3, 1, 500),
        Status.UNBOUNDED: ([1, 4], [1, 0], 3, np.inf, 500),
        Status.NONFINITE: ([1, np.nan], [1, 1], 3, np.inf, 500),
        Status.INVALID_BOUNDS: ([1, 4], [1, 1], 3, -1, 500),
    }
    *data, max_steps = map(np.array, zip(*lanes.values(), strict=True))
    sol = jax.vmap(solve)(*(a.astype(float) for a in data), max_steps)
    assert sol.status.tolist() == list(lanes) and (sol.solver == Solver.DUAL).all()
    close(sol.x[np.array([0, 2])], [[1, 2], [1, 1]])


def test_no_wide_copy_of_float32_data_is_stored(float32):
    def memory(f):
        data = jnp.ones((4, 10**5))
        solve = jax.jit(lambda *a: jaxfp.minimize(f, within(1), jnp.ones(10**5), a).x)
        return solve.lower(*data).compile().memory_analysis().temp_size_in_bytes

    few, many = (
        memory(lambda x, a, *_: jnp.sum(a / x)),
        memory(lambda x, a, b, c, d: jnp.sum(a / x + b * x**2 + c * x**3 + d * x**4)),
    )
    assert many < few + 2 * 8e5


def test_a_large_batch_is_solved_in_chunks_with_little_memory(monkeypatch):
    def solve(a):
        return jaxfp.minimize(lambda x: jnp.sum(a / x), within(1), jnp.ones_like(a))

    monkeypatch.setattr(os, "cpu_count", lambda: 2)  # which the size of a chunk follows
    a = np.random.default_rng(0).uniform(1, 9, (2002, 1000))
    a[-2, 0] = np.nan
    with jax.default_device(jax.devices("cpu")[0]):
        compiled = jax.jit(jax.vmap(solve)).lower(a).compile()
        sol = jax.device_get(compiled(a))
    assert np.flatnonzero(~sol.success).tolist() == [len(a) - 2]
    close(sol.x[sol.success], (a**0.5 / (a**0.5).sum(1, keepdims=True))[sol.success])
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * a.nbytes


def test_a_sample_that_misses_a_heavy_tail_costs_no_step():
    n = 2**18 + 5
    root = np.sort(1 + np.random.default_rng(0).pareto(0.8, n))
    sol = jaxfp.minimize(lambda x: jnp.sum(root**2 / x), within(n), np.ones(n), equality=True)
    solved(sol, root / root.mean(), root.mean() ** 2, rtol=1e-9)
    assert sol.nit == 1 and sol.solver == Solver.DUAL


def test_a_start_on_a_maximum_is_left_and_one_on_a_flat_minimum_is_kept():
    def solve(sign):
        return jaxfp.minimize(lambda x: sign * jnp.sum(x**4), None, jnp.zeros(2), lower=-1, upper=1)

    sol = jax.vmap(solve)(jnp.array([-1.0, 1.0]))
    assert sol.success.all() and (sol.solver == Solver.DUAL).all()
    close(sol.fun, [-2, 0])


def test_linear_variables_that_tie_do_not_run_off_to_make_up_for_a_steep_start():
    """x[1] and x[2] cancel in f and g, so they could hide both in their rounding."""

    def g(x):
        return jnp.exp(x[0]) + x[1] - x[2] - 3

    sol = jaxfp.minimize(lambda x: jnp.exp(-x[0]) * 4 - x[1] + x[2], g, jnp.array([60.0, 1, 1]))
    assert sol.success and sol.x.max() < 1e6 and sol.solver == Solver.DUAL
    close([sol.x[0], sol.fun], [np.log(2), 1])


@pytest.mark.parametrize("name", ["start where f is least", slow("sorted, heavy-tailed")])
def test_a_slice_of_the_hard_kinds(name):
    kind = hard.KINDS[name]
    assert runner.trial(kind, kind.draw(1, 50)).right.all()


def test_binary_entropy_on_any_box_takes_one_step():
    """Each variable's answer is a logistic function of mu. At low temperatures it saturates."""
    rng = np.random.default_rng(0)
    lower, width, cost, gain = rng.uniform(0.5, 2, (4, 40))

    def solve(heat):
        def f(x):
            part = (x - low) / (high - low)
            return jnp.sum(heat * (xlogy(part, part) + xlogy(1 - part, 1 - part)) - worth * part)

        low, high, price, worth = lower, lower + width, cost, gain
        box = {"lower": low, "upper": high}
        return jaxfp.minimize(f, lambda x: price @ (x - low) - 10, (low + high) / 2, **box)

    heats = np.array([3, 0.3, 0.1, 0.03, 1e-2, 1e-4])
    sols = jax.vmap(solve)(heats)
    assert sols.success.all() and (sols.nit[:2] <= 1).all()
    for heat, x in zip(heats, sols.x, strict=True):

        def used(mu, heat=heat):
            return width * expit((gain - mu * cost * width) / heat)

        mu = brentq(lambda mu: cost @ used(mu) - 10, 0, 100, xtol=1e-15)
        assert abs(x - lower - used(mu)).max() < 1e-7
