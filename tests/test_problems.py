import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import problems
from jaxfp.problems import round_allocation

from .common import close, solved


def test_sampling_with_single_units_zero_variance_and_least_cost():
    size, deviation = [1, 100, 200, 50], [np.nan, 2.0, 3.0, 0.0]
    model = problems.Sampling(size, deviation, 42)
    sol = model.solve()
    solved(sol, [1, 10, 30, 1])
    close(sol.fun, (200**2 / 10 + 600**2 / 30 - 400 - 1800) / 351**2)
    solved(problems.LeastCostSampling(size, deviation, sol.fun).solve(), sol.x, 1 / sol.multiplier)
    solved(model.replace(least=0).solve(), [0, 10.5, 31.5, 0])


def test_inventory():
    model = problems.Inventory([100.0, 400], 2.0, 1.0, 1.0, 100.0)
    solved(model.solve(), [20, 40], 0)
    solved(model.replace(capacity=30.0).solve(), [10, 20], 1.5)


@pytest.mark.slow
def test_a_determinate_truss_is_fully_stressed():
    # Bar forces 1 and sqrt(2), lengths 1 and sqrt(2): compliance = (sum force length)^2 / mass.
    held = [[True, True], [True, True], [False, False]]
    truss = problems.Truss(
        [[0.0, 0], [0, 1], [1, 0]], [[0, 2], [1, 2]], held, [[0.0, 0], [0, 0], [0, -1]]
    )
    stiffest = problems.StiffestTruss(truss, 3.0, 1e-3)
    solved(stiffest.solve(), [1, 2**0.5], 1)
    solved(problems.LeastMassTruss(truss, 3.0, 1e-3).solve(), [1, 2**0.5], 1)
    close(jax.grad(lambda mass: stiffest.replace(mass=mass).solve().fun)(3.0), -1)


@pytest.mark.slow
def test_a_model_is_differentiable_as_a_whole():
    model = problems.Search.random(jax.random.key(0), 6)
    sol, slope = model.solve(), jax.grad(lambda m: m.solve().fun)(model)
    close(slope.budget, -sol.multiplier)
    close(slope.probability, np.exp(-model.detection * sol.x) - 1, atol=1e-12)


def test_rounding():
    assert sorted(round_allocation([10 / 3] * 3, 10).tolist()) == [3, 3, 4]
    assert round_allocation([10 / 3] * 3).sum() == 10
    assert round_allocation([1.0, 2, 3]).tolist() == [1, 2, 3]
    assert round_allocation([1 - 1e-9, 2, 3 + 1e-9]).tolist() == [1, 2, 3]
    assert round_allocation([3.9, 3.05, 3.05], upper=[3.9, 9, 3.5]).tolist() == [3, 4, 3]
    assert round_allocation([0.2, 0.2, 5.6], lower=0.2).tolist() == [1, 1, 4]
    assert round_allocation([2.9, 2.9, 4.2], upper=[2.9, 2.9, 9]).tolist() == [2, 2, 6]
    assert round_allocation([1.9, 1.5], 20.5, cost=[10, 1]).tolist() == [1, 2]
    with pytest.raises(ValueError, match="No whole numbers"):
        round_allocation([0.5, 0.5], lower=0.5)


def test_rounding_a_batch_keeps_totals_and_bounds():
    x = np.random.default_rng(0).dirichlet(np.ones(30), 50) * 100
    whole = jax.vmap(lambda x: round_allocation(x, 100))(x)
    assert (whole.sum(axis=1) == 100).all() and (jnp.abs(whole - x) < 1).all()


def test_plots():
    model = problems.WaterFilling([1, 0.5, 0.2], 3.0)
    sol = model.solve(history=True)
    _, residual = jaxfp.plot.convergence(sol).axes
    assert len(residual.lines[0].get_ydata()) == sol.nit + 1
    _, returns = jaxfp.plot.allocation(sol, model.f, model.g).axes
    close(
        np.sort(np.hstack([line.get_ydata() for line in returns.lines[:-1]])), [0.2, 1 / 3, 1 / 3]
    )
    with pytest.raises(ValueError, match="history=True"):
        jaxfp.plot.convergence(model.solve())
