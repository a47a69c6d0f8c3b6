"""Small quadratic programs, costly Hessians, and the choice of solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose as close

import jaxfp
from benchmarks.problems import coupled, layers, planted_quadratic
from benchmarks.problems.beam import beam
from benchmarks.runs import stress_quadratic
from jaxfp import Solver
from jaxfp._tracing import program
from jaxfp._tracing.curvature import choose_curvature


@pytest.mark.parametrize("shape", [(8, 6), pytest.param((40, 1), marks=pytest.mark.slow)])
def test_planted_programs(shape):
    for kind in planted_quadratic.KINDS:
        right, _, nit, status = stress_quadratic.outcomes(kind, *shape, 20)
        assert right.all(), (kind, status)
        assert kind != "plain" or np.median(nit) == 1


def test_a_layer_in_chunks_with_one_bad_lane():
    y, weights = np.random.default_rng(0).normal(size=(2, 101, 50))
    y[70, 3] = np.nan

    def loss(y):
        sols = jax.vmap(lambda y: jaxfp.minimize(**layers.portfolio(y)))(y)
        return jnp.where(sols.success[:, None], weights * sols.x, 0).sum(), sols

    gradient, sols = jax.jit(jax.grad(loss, has_aux=True))(y)
    good = np.arange(101) != 70
    assert (sols.success == good).all() and sols.status[70] == jaxfp.Status.NONFINITE
    assert (sols.solver == Solver.ACTIVE_SET).all()
    close(sols.x[good].sum(1), 1, 1e-12)
    exact = list(map(layers.LAYERS["portfolio"].gradient, y[good], weights[good]))
    close(gradient[good], exact, 0, 1e-10)


def test_a_saddle_and_second_derivatives():
    def solve(budget):
        return jaxfp.minimize(lambda x: x[0] * x[1] - x @ x, lambda x: x.sum() - budget, [0.5, 0.5])

    sol = solve(1.0)
    assert sol.success and sol.solver == Solver.ACTIVE_SET
    close(sorted(sol.x), [0, 1], 0, 1e-12)
    close(jax.jit(jax.hessian(lambda budget: solve(budget).fun))(1.0), -2)


def test_a_fit_that_a_formed_hessian_barely_resolves():
    def fit(design, target):
        def f(x):
            return jnp.mean((target - design @ x) ** 2)

        return jaxfp.minimize(f, lambda x: x.sum() - 1, jnp.full(12, 1 / 12), equality=True)

    rng, level = np.random.default_rng(0), np.repeat([1e3, 1e6, 1e8], 10)[:, None, None]
    design = level * rng.uniform(0.5, 2, (30, 1, 12)) + rng.normal(size=(30, 40, 12))
    target = design[..., :3].mean(2) + rng.normal(size=(30, 40))
    sols = jax.vmap(fit)(design, target)
    assert sols.success[:20].all()
    for d, y, x, success in zip(design, target, np.array(sols.x), sols.success, strict=True):
        gaps = y[:, None] - d
        best = scipy.optimize.nnls(np.vstack([gaps, np.ones(12)]), np.eye(41)[-1])[0]
        ours, least = (np.mean((gaps @ a / a.sum()) ** 2) for a in (x, best))
        assert not success or ours <= (1 + 1e-5) * least


def test_assets_that_are_much_alike_take_few_products():
    (returns,) = coupled.draw_growth(np.random.default_rng(0), 300)
    sol = jaxfp.minimize(**coupled.growth(returns))
    assert sol.success and sol.solver == Solver.NEWTON and sol.nfev <= 10 and sol.nhev <= 100
    # By convexity, f is within the gain of the best vertex on its slopes.
    slopes = (returns / (returns @ np.array(sol.x))[:, None]).mean(0)
    assert np.sort(slopes)[-20:].mean() - slopes @ sol.x < 1e-9


@pytest.mark.slow
def test_a_large_simulation_takes_secants_and_matches_the_classic_update():
    sol = jaxfp.minimize(**beam())
    assert sol.success and sol.solver == Solver.SECANT and sol.nhev == 0 and sol.fun <= 233.715


def test_the_ways_of_solving_a_system_that_take_secants():
    def is_exact(solve, n):
        def f(x):
            return solve(lambda u: (2 + x) * u - jnp.roll(u, 1) - jnp.roll(u, -1), x * 0 + 1).sum()

        def slopes(x):
            return f(x), x.sum(), jax.grad(f)(x), jnp.ones(n)

        return choose_curvature(program.stage(slopes, jnp.ones(n))[0], "auto", 1)[1]

    def factored(apply, b):
        return jnp.linalg.solve(jax.jacfwd(apply)(b), b)

    def iterated(apply, b):
        return jax.scipy.sparse.linalg.cg(apply, b)[0]

    assert is_exact(factored, 100) and is_exact(iterated, 100)
    assert not is_exact(factored, 600) and not is_exact(iterated, 600)
