"""Variables without bounds, and problems without constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp

from .common import close, quietly, slow, solved, within

COVARIANCE = np.array([[1.0, 0.9, 0.2], [0.9, 2, 1.5], [0.2, 1.5, 3]]) + np.eye(3) / 10


def least_variance(covariance, total=1.0, **options):
    return jaxfp.minimize(
        lambda x: x @ covariance @ x, within(total), jnp.ones(3) / 3, equality=True, **options
    )


@pytest.mark.parametrize("lower", [None, -np.inf, [0, -np.inf, None]], ids=str)
def test_the_portfolio_of_least_variance_with_short_sales(lower):
    weights = np.linalg.solve(COVARIANCE, np.ones(3))
    assert weights[1] < 0
    solved(least_variance(COVARIANCE, lower=lower, upper=None), weights / weights.sum())


def test_its_derivatives():
    def exact(covariance):
        weights = jnp.linalg.solve(covariance + covariance.T, jnp.ones(3))
        return weights / weights.sum()

    ours = jax.jacrev(lambda c, low: least_variance(c, lower=low).x, (0, 1))(COVARIANCE, -np.inf)
    close(ours[0], jax.jacrev(exact)(COVARIANCE), 1e-6, 1e-9)
    close(ours[1], 0)


@pytest.mark.parametrize("curvature", ["exact", slow("secant")])
def test_no_constraint(curvature):
    def solve(a):
        def rosenbrock(x):
            return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

        method = jaxfp.Adaptive(curvature)
        return jaxfp.minimize(rosenbrock, None, jnp.array([-1.2, 1]), lower=None, method=method)

    sol = solve(1.0)
    solved(sol, [1, 1], rtol=1e-5)
    assert sol.constraint is None and sol.multiplier is None
    close(jax.jacrev(lambda a: solve(a).x)(1.0), [1, 2], 1e-5)


@pytest.mark.parametrize("curvature", ["exact", "secant"])
def test_answers_far_from_the_start_and_far_below_its_size(curvature):
    for centre in ([1e9, -1e9], [-1e-7, 3e-7]):
        sol = jaxfp.minimize(
            lambda x, c: jnp.sum(jnp.cosh((x - c) / abs(c))),
            None,
            jnp.zeros(2),
            np.array(centre),
            lower=None,
            method=jaxfp.Adaptive(curvature),
        )
        solved(sol, centre, rtol=1e-5)


def test_small_free_variables_are_resolved():
    centre = np.array([-1e-5, 3e-5, 2e-5])
    sol = jaxfp.minimize(
        lambda x: jnp.sum(jnp.cosh((x - centre) * 1e5)),
        within(4e-5),
        0 * centre,
        lower=None,
        equality=True,
    )
    solved(sol, centre)


def test_unbounded_below():
    sol = quietly(jaxfp.minimize, lambda x: x[0] + x[1] ** 2, None, jnp.ones(2), lower=None)
    assert sol.status == jaxfp.Status.UNBOUNDED
