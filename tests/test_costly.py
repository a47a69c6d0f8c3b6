"""Costly Hessians: tall data, and large simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from benchmarks.planted import runner, tall
from benchmarks.problems import coupled
from benchmarks.problems.beam import beam
from jaxfp import Solver
from jaxfp._tracing import program
from jaxfp._tracing.curvature import choose_curvature

from .common import slow


@pytest.mark.parametrize(("n", "m"), [(100, 4), slow(150, 1)])
def test_planted_fits(n, m):
    for kind in (tall.Kind(label, n, m) for label in tall.KINDS):
        sol, right, _ = runner.trial(kind, kind.draw(1, 2), dtype="float64")
        assert right.all() and sol.nit.max() < 40, kind


@pytest.mark.slow
def test_nested_batches_of_fits_with_one_bad_lane():
    """Lanes this large run one at a time."""
    rng = np.random.default_rng(0)
    fits = [tall.draw(rng, kind, 80, 1) for kind in tall.KINDS]
    fits[0].design[0, 0] = np.nan
    twice = jax.tree.map(lambda *a: np.stack([a, a]), *fits)
    sols = jax.tree.map(
        lambda a: a[1], jax.vmap(jax.vmap(lambda a: jaxfp.minimize(**a.posed())))(twice)
    )
    assert sols.status[0] == jaxfp.Status.NONFINITE and sols.success[1:].all()
    for fit, x in zip(fits[1:], np.array(sols.x[1:]), strict=True):
        assert fit.error(x) <= 1e-8


@pytest.mark.slow
def test_a_batch_of_starts_for_one_fit():
    """Lanes that share their matrix run together."""
    rng = np.random.default_rng(0)
    fit = tall.draw(rng, "correlated", 80, 1)
    starts = fit.x0 * rng.uniform(0.5, 1, (3, 80))
    sols = jax.vmap(lambda x0: jaxfp.minimize(**fit._replace(x0=x0).posed()))(starts)
    assert sols.success.all()
    assert all(fit.error(x) <= 1e-8 for x in np.array(sols.x))


@pytest.mark.slow
def test_a_factored_step_does_not_settle_on_a_saddle():
    """f is concave along the last column, so its least value has that variable on a bound."""
    fit = tall.draw(np.random.default_rng(0), "correlated", 30, 1)

    def f(x):
        return fit.f(x[:-1]) - (x[-1] - 0.5) ** 2

    x0, upper = np.append(fit.x0, 0.5), np.append(fit.upper, 1)
    sol = jaxfp.minimize(f, lambda x: fit.g(x[:-1]), x0, upper=upper, equality=True)
    assert sol.success and sol.x[-1] in (0, 1) and fit.error(sol.x[:-1]) <= 1e-8


@pytest.mark.slow
def test_assets_that_are_much_alike_take_few_products():
    (returns,) = coupled.draw_growth(np.random.default_rng(0), 300)
    sol = jaxfp.minimize(**coupled.growth(returns), tol=1e-9)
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

    def richardson(apply, b):
        return jax.lax.while_loop(
            lambda u: abs(b - apply(u)).max() > 1e-9, lambda u: u + (b - apply(u)) / 3, b
        )

    def iterated(apply, b):
        return jax.lax.custom_linear_solve(apply, b, richardson, symmetric=True)

    assert is_exact(factored, 100) and is_exact(iterated, 100)
    assert not is_exact(factored, 600) and not is_exact(iterated, 600)
    # In newer JAX, this one is too long a program to differentiate at any size.
    assert not is_exact(lambda apply, b: jax.scipy.sparse.linalg.cg(apply, b)[0], 600)
