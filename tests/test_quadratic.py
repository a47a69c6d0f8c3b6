"""Small quadratic programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose as close

import jaxfp
from benchmarks.planted import quadratic, runner
from benchmarks.problems import layers
from jaxfp import Solver


@pytest.mark.parametrize("shape", [(8, 6), pytest.param((40, 1), marks=pytest.mark.slow)])
def test_planted_programs(shape):
    for kind in (quadratic.Kind(label, *shape) for label in quadratic.KINDS):
        sol, right, _ = runner.trial(kind, kind.draw(1, 20), dtype="float64")
        assert right.all(), (kind, sol.status)


def test_a_layer_in_chunks_with_one_bad_lane():
    y, weights = np.random.default_rng(0).normal(size=(2, 101, 50))
    y[70, 3] = np.nan

    def loss(y):
        sols = jax.vmap(lambda y: jaxfp.minimize(**layers.portfolio(y)))(y)
        return jnp.where(sols.success[:, None], weights * sols.x, 0).sum(), sols

    gradient, sols = jax.jit(jax.grad(loss, has_aux=True))(y)
    good = np.arange(101) != 70
    assert (sols.success == good).all() and sols.status[70] == jaxfp.Status.NONFINITE
    assert (sols.solver == Solver.INTERIOR).all()
    close(sols.x[good].sum(1), 1, 1e-12)
    exact = list(map(layers.LAYERS["portfolio"].gradient, y[good], weights[good]))
    close(gradient[good], exact, 0, 1e-10)


@pytest.mark.slow
def test_a_saddle_and_second_derivatives():
    def solve(budget):
        return jaxfp.minimize(lambda x: x[0] * x[1] - x @ x, lambda x: x.sum() - budget, [0.5, 0.5])

    sol = solve(1.0)
    assert sol.success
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
        matrix = np.vstack([gaps, np.ones(12)])
        best = scipy.optimize.lsq_linear(matrix, np.eye(41)[-1], (0, np.inf), "bvls", 1e-15).x
        ours, least = (np.mean((gaps @ a / a.sum()) ** 2) for a in (x, best))
        assert not success or ours <= (1 + 1e-5) * least
