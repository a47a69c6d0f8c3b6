"""A `Solution` as the start."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from benchmarks.problems import coupled, programs
from jaxfp import Solver, Status, problems

from .common import A, close, neyman, quietly, slow, solved, within

RNG = np.random.default_rng(0)
WORTH = RNG.lognormal(size=(12, 12))
POSED = {
    Solver.INTERIOR: programs.smooth_caps(RNG, 144).pose,
    Solver.NEWTON: lambda a: coupled.coverage(a.reshape(12, 12)),
    Solver.DUAL: lambda a: {"f": lambda x: -a @ jnp.tanh(x), "g": within(90), "x0": 0 * a + 1},
}


@pytest.mark.parametrize("solver", [Solver.INTERIOR, slow(Solver.NEWTON), slow(Solver.DUAL)])
def test_it_is_quicker_as_the_carry_of_a_scan(solver):
    days = WORTH.ravel() * RNG.normal(1, 0.002, (6, 144))

    def day(last, a):
        return (jaxfp.minimize(**POSED[solver](a) | {"x0": last}),) * 2

    cold = jax.lax.map(lambda a: jaxfp.minimize(**POSED[solver](a)), days)
    warm = jax.lax.scan(day, jax.tree.map(lambda a: a[-1], cold), days)[1]
    assert warm.success.all() and (warm.solver == solver).all()
    close(warm.x, cold.x, 1e-6, 1e-7)
    assert warm.nit.sum() <= 0.6 * cold.nit.sum()


def test_secants_go_on_from_their_curvature_and_survive_a_wrong_one(float32):
    factors, own, mean = map(np.float32, coupled.draw_portfolio(RNG, 60))
    method = jaxfp.Adaptive("secant")

    @jax.jit
    def solve(mean, x0):
        return jaxfp.minimize(**coupled.portfolio(factors, own, mean) | {"x0": x0}, method=method)

    first = solve(mean, np.full(60, 1 / 60))
    mean = np.float32(mean * RNG.normal(1, 0.01, 60))
    cold, warm = solve(mean, np.full(60, 1 / 60)), solve(mean, first)
    assert warm.success and warm.solver == Solver.SECANT and warm.nit <= cold.nit / 2
    for spoil in (jnp.flip, jnp.zeros_like, lambda a: (a * 1e30).astype(a.dtype)):
        secants = tuple(spoil(a) if a.ndim else a for a in first.secants)
        sol = solve(mean, dataclasses.replace(first, secants=secants))
        assert sol.success
        close(sol.x, cold.x, 1e-4, 1e-6)


def test_a_far_or_a_failed_solution_does_no_harm(float32):
    family = programs.battery_without_wear(RNG, 72)
    before, after = (np.float32([family.draw(RNG) for _ in range(12)]) for _ in range(2))
    before[0, 0] = np.nan
    cold = jax.jit(jax.vmap(lambda a: jaxfp.minimize(**family.pose(a))))
    starts = cold(1e3 * before)
    warm = jax.vmap(lambda a, s: jaxfp.minimize(**family.pose(a) | {"x0": s}))(after, starts)
    assert starts.status[0] == Status.NONFINITE and warm.success.all()
    close(warm.fun, cold(after).fun, 1e-5)


@pytest.mark.slow
def test_models_derivatives_and_a_solution_that_does_not_fit():
    first = neyman()

    def again(budget):
        return jaxfp.minimize(lambda x: jnp.sum(A / x), within(budget), first)

    assert again(6.0).nit == 0
    close(jax.jacfwd(lambda b: again(b).x)(7.0), [1 / 6, 2 / 6, 3 / 6])
    model = problems.WaterFilling(1 / np.array([1.0, 2, 5]), 3.0)
    solved(model.solve(first), [2, 1, 0])
    with pytest.raises(ValueError, match=r"multipliers have the shapes \[\(\)\].*pass its x"):
        quietly(jaxfp.minimize, jnp.sum, lambda x: 1 - x, first)
