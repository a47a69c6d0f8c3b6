"""Problems outside the paper's assumptions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import Status

from .common import A, close, neyman, quietly, solved, within


def test_a_worthless_item():
    solved(neyman(np.array([0.0, 4, 9]), 12.0, (4.0, 4, 4), lower=2), [2, 4, 6], 0.25)


@pytest.mark.parametrize("budget", [25.0, 0.0])
def test_a_worthless_item_whose_slope_is_nan_at_zero(budget):
    a = jnp.array([0.0, 3, 4])
    sol = jaxfp.minimize(lambda x: -jnp.sum(a * jnp.sqrt(x)), within(budget), [5, 5, 5])
    assert sol.success and sol.at_lower[0]
    close(sol.x, budget * a**2 / 25, atol=1e-30)


def test_linear_objective():
    sol = jaxfp.minimize(
        lambda x: -jnp.sum(jnp.array([3.0, 2, 0]) * x), within(1.5), [0.5] * 3, upper=1
    )
    solved(sol, [1, 0.5, 0], 2)


def test_flat_and_nearly_flat_objectives():
    def capacity(h):
        return jaxfp.minimize(
            lambda x: -jnp.sum(jnp.log1p(jnp.array(h) * x)), within(3), [2.0, 2, 2]
        )

    sol = capacity([0.0, 0, 0])
    assert sol.success and sol.multiplier == 0 and sol.constraint <= 1e-12
    solved(capacity([1e-9, 2e-9, 0]), [0, 3, 0])


def test_a_slope_with_the_wrong_sign_at_the_start():
    sol = jaxfp.minimize(lambda x: 1 / x[0] + 3 * x[0] + 4 / x[1], within(2.5), [2, 0.5])
    solved(sol, [0.5, 2], 1)


@pytest.mark.parametrize(
    ("budget", "equality", "x", "mu"),
    [
        (15.0, False, [5, 10], 3),
        (50.0, False, [10, 20], 0),
        (60.0, True, [20, 40], -0.75),
        (15.0, True, [5, 10], 3),
    ],
)
def test_u_shaped_costs(budget, equality, x, mu):
    def solve(x0):
        return jaxfp.minimize(
            lambda x: jnp.sum(jnp.array([100, 400]) / x + x), within(budget), x0, equality=equality
        )

    sol = solve([1.0, 1.0])
    solved(sol, x, mu)
    assert solve(sol.x).nfev <= 2


def test_least_cost_for_a_target():
    solved(jaxfp.minimize(jnp.sum, lambda x: jnp.sum(A / x) - 6, [5, 5, 5]), [1, 2, 3], 1)


def test_a_linear_demand_from_zero():
    sol = jaxfp.minimize(lambda x: x[0] ** 2 + 2 * x[1] ** 2, lambda x: 3 - x.sum(), [0, 0])
    solved(sol, [2, 1], 4)


def test_a_curved_constraint_on_a_dict():
    f, g = lambda x: 1 / x["a"] + 8 / x["b"], lambda x: x["a"] ** 2 + x["b"] ** 2 - 5
    sol = jaxfp.minimize(f, g, {"a": 3.0, "b": 0.1})
    assert sol.success
    close([sol.x["a"], sol.x["b"], sol.multiplier], [1, 2, 0.5])


def test_directions_mixed_by_variable_and_one_that_g_ignores():
    def f(x):
        return 4 / x[0] + x[1] ** 2 / 2 + (x[2] - 7) ** 2

    solved(jaxfp.minimize(f, lambda x: x[0] - x[1] - 1, [9, 9, 9]), [2, 1, 7], 1)


def test_unbounded():
    sol = quietly(jaxfp.minimize, lambda x: 1 / x[1] - x[0], lambda x: x[1] - 1, np.array([1, 0.5]))
    assert sol.status == Status.UNBOUNDED


def test_a_least_value_that_is_never_attained():
    sol = quietly(jaxfp.minimize, lambda x: jnp.sum(1 / x), lambda x: x[0] - 1, [1, 1])
    assert sol.status == Status.UNBOUNDED


def test_s_shaped_returns_give_local_answers_no_worse_than_the_start():
    def f(x):
        return -jnp.sum(x**3 / (1 + x**3))

    starts = jnp.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.3], [0.0, 0.0], [0.1, 0.85]])
    sol = jax.vmap(lambda x0: jaxfp.minimize(f, within(1), x0))(starts)
    assert sol.success.all()
    close(np.sort(sol.x[:2]), [[0, 1], [0, 1]])  # the equal split is a maximum
    assert (sol.fun <= jax.vmap(f)(starts)).all()
    assert sol.fun[3] < 0


def test_rosenbrock_with_a_slack_constraint():
    sol = jaxfp.minimize(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, within(9), [-1.2, 1], lower=-5
    )
    solved(sol, [1, 1], 0)


@pytest.mark.slow
def test_buying_and_selling_at_one_price_does_not_run_away():
    """The first two variables form a flat ray. They fix mu at 1, which gives the others."""
    rng = np.random.default_rng(0)
    x, rows = rng.uniform(0.5, 3, (100, 4)), rng.normal(size=(100, 2, 4))

    def solve(x, rows, price, x0):
        def f(y):
            rest = y[2:]
            coupling = jnp.sum((rows @ (rest - x)) ** 2)
            return price[1] * y[1] - price[0] * y[0] + jnp.sum(x**4 / rest**3) / 3 + coupling

        return jaxfp.minimize(f, lambda y: price[0] * y[0] - price[1] * y[1] + y[2:].sum() - 5, x0)

    starts = 10 ** rng.uniform(-4, 2, (100, 6))
    sol = jax.vmap(solve)(x, rows, 10 ** rng.uniform(-1, 1, (100, 2)), starts)
    assert sol.success.all()
    close(sol.x[:, 2:], x)
    close(sol.constraint, 0, atol=1e-9)


def test_a_stationary_point_worse_than_a_feasible_start_is_no_success():
    """The update accepts every step, and the one that spends the budget crosses a rise in f."""

    def f(x):
        return jnp.sum(A / x) + jnp.where(x.sum() > 5, 100.0, 0.0)

    sol = quietly(jaxfp.minimize, f, within(6), jnp.ones(3), method=jaxfp.OptimalityCriteria())
    assert not sol.success and sol.fun <= 14
