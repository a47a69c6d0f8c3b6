"""Kinks in single variables are solved, and differentiated. Others are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxfp
from benchmarks.planted import runner
from benchmarks.planted.kinks import Kind
from benchmarks.problems import coupled
from jaxfp import Status

from .common import A, close, quietly, slow, solved, within

TARGET, OLD = np.array([0.5, 0.32, 0.2]), np.array([0.3, 0.3, 0.4])
DEMANDS = np.array([[2.0, 1, 3], [4, 3, 5], [6, 5, 7], [8, 7, 9]])


def trade(target=TARGET, old=OLD, coupling=None):
    def f(x):
        smooth = jnp.sum((x - target) ** 2) + (0 if coupling is None else coupling * x.sum() ** 2)
        return smooth + 0.1 * jnp.sum(abs(x - old))

    return jaxfp.minimize(f, within(1), jnp.full(3, 1 / 3), equality=True)


@pytest.mark.parametrize("coupling", [None, slow(1.0)])
def test_a_trading_cost_and_a_kink_that_moves(coupling):
    def solve(old):
        sol = trade(old=old, coupling=coupling)
        return (sol.x, sol.fun), sol

    (dx, df), sol = jax.jit(jax.jacrev(solve, has_aux=True))(OLD)
    solved(sol, [0.45, 0.3, 0.25])
    assert sol.x[1] == 0.3 and not (sol.at_lower | sol.at_upper).any()
    close(dx, [[0, -0.5, 0], [0, 1, 0], [0, -0.5, 0]], atol=1e-8)
    close(df, [-0.1, -0.04, 0.1])


def test_an_l1_budget_with_derivatives_of_two_orders():
    def solve(budget):
        f, g = lambda x: jnp.sum((x - np.array([4, -1, 0.5])) ** 2), lambda x: abs(x).sum() - budget
        return jaxfp.minimize(f, g, jnp.zeros(3), lower=None)

    def slope(budget):
        sol, change = jax.jvp(solve, (budget,), (1.0,))
        return change.fun, (sol, change.x)

    (_, (sol, dx)), (second, _) = jax.jit(lambda b: jax.jvp(slope, (b,), (1.0,)))(3.6)
    solved(sol, [3.3, -0.3, 0], 1.4)
    close(dx, [0.5, -0.5, 0], atol=1e-9)
    close(second, 1)


@pytest.mark.slow
def test_a_turnover_limit():
    sol = jaxfp.minimize(
        lambda x: jnp.sum(np.array([0.04, 0.09, 0.16]) * x**2),
        lambda x: (x.sum() - 1, abs(x - 1 / 3).sum() - 0.2),
        jnp.full(3, 1 / 3),
        equality=(True, False),
    )
    solved(sol, np.array([13, 10, 7]) / 30)


@pytest.mark.versions
@pytest.mark.slow
def test_bid_tables_in_a_batch():
    amounts = np.array([[0.0, 50, 100], [0, 60, 100], [0, 50, 100]])
    costs = np.array([[0.0, 500, 2000], [0, 1200, 2800], [0, 1250, 2500]])

    def solve(demand):
        def f(x):
            return sum(jnp.interp(x[i], amounts[i], costs[i]) for i in range(3))

        return jaxfp.minimize(f, within(demand), jnp.ones(3), upper=100, equality=True)

    sol = jax.vmap(solve)(jnp.array([130.0, 110, 230, 301]))
    assert sol.status.tolist() == [0, 0, 0, Status.INFEASIBLE]
    close(sol.x[:3], [[50, 60, 20], [50, 60, 0], [70, 60, 100]], 1e-12)
    close(sol.fun[0], 2200)
    close(sol.multiplier[::2], [-25, -30])


def test_demand_scenarios():
    def f(x):
        return x.sum() - jnp.array([4, 3, 2]) @ jnp.minimum(x, DEMANDS).mean(0)

    sol = jaxfp.minimize(f, within(6), jnp.ones(3))
    solved(sol, [4, 2, 0], 1.25)
    close(sol.fun, -13.25)


@pytest.mark.slow
def test_a_kink_where_two_curves_cross_and_one_behind_a_large_offset():
    def f(x):
        overtime = 3 * jax.nn.relu(1e6 + x[1] - (1e6 + 0.3))
        return -jnp.minimum(3 * jnp.sqrt(x[0]), 1 + x[0] / 4) * 8 - 3 * x[1] + overtime - 2.5 * x[2]

    sol = jaxfp.minimize(f, within(5), jnp.ones(3))
    root = (6 - 32**0.5) ** 2
    solved(sol, [root, 0.3, 4.7 - root], 2.5, rtol=1e-8)


@pytest.mark.slow
def test_a_smooth_function_that_branches_holds_no_variable():
    def solve(y):
        f = lambda x: jnp.sum(abs(x) ** 2 / 2 - y * x)  # noqa: E731
        return jaxfp.minimize(f, within(9), jnp.ones(2), lower=None).x

    close(jax.jacfwd(solve)(jnp.array([0.0, 1])), np.eye(2), atol=1e-9)


@pytest.mark.parametrize("limited", [False, slow(True)])
@pytest.mark.slow
def test_a_factor_portfolio_against_its_split_form(limited):
    n, rng = 100, np.random.default_rng(0)
    posed, old = coupled.portfolio(*coupled.draw_portfolio(rng, n)), rng.dirichlet(np.full(n, 3))
    risk, cost, limit = posed.pop("f"), 0 if limited else 0.01, 0.5 if limited else 9
    if limited:
        posed |= {
            "g": lambda x: (x.sum() - 1, abs(x - old).sum() - limit),
            "equality": (True, False),
        }
    sol = jaxfp.minimize(lambda x: risk(x) + cost * abs(x - old).sum(), **posed)

    split, sign = np.hstack([np.eye(n), -np.eye(n)]), np.repeat([1, -1], n)
    value = jax.jit(jax.value_and_grad(lambda u: risk(old + split @ u) + cost * u.sum()))
    peer = scipy.optimize.minimize(
        lambda u: tuple(map(np.array, value(u))),
        np.zeros(2 * n),
        jac=True,
        bounds=scipy.optimize.Bounds(0, np.r_[posed["upper"] - old, old]),
        constraints=[
            scipy.optimize.LinearConstraint(sign, 0, 0),
            scipy.optimize.LinearConstraint(sign**2, ub=limit),
        ],
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    assert sol.success and sol.nit < 30
    close(sol.x, old + split @ peer.x, atol=1e-6)
    assert np.array_equal(sol.x == old, abs(split @ peer.x) < 1e-9)


@pytest.mark.slow
def test_overtime_rates_with_sparse_rows_against_a_linear_program():
    rng, hours, units = np.random.default_rng(0), 60, 10
    rate, normal = rng.uniform(10, 30, units), rng.uniform(20, 60, units)
    demand = normal.sum() * (0.9 + 0.3 * np.sin(np.arange(hours) / 4))

    def g(x):
        return demand - x.sum(1), jnp.diff(x, axis=0) - 8, -jnp.diff(x, axis=0) - 8

    def f(x):
        return jnp.sum(rate * x + rate / 2 * jnp.maximum(x - normal, 0))

    sol = jaxfp.minimize(f, g, jnp.ones((hours, units)), upper=100)
    change = scipy.sparse.csr_array(np.kron(np.diff(np.eye(hours), axis=0), np.eye(units)))
    rows = scipy.sparse.vstack([-np.kron(np.eye(hours), np.ones(units)), change, -change])
    peer = scipy.optimize.linprog(
        np.r_[np.tile(rate, hours), np.tile(1.5 * rate, hours)],
        scipy.sparse.hstack([rows, rows]),
        np.r_[-demand, np.full(2 * change.shape[0], 8)],
        bounds=[(0, a) for a in np.r_[np.tile(normal, hours), np.tile(100 - normal, hours)]],
    )
    assert sol.success and sol.nit < 100
    close(sol.fun, peer.fun, 1e-8)


@pytest.mark.parametrize(
    "kind",
    [
        Kind(30, 6, 5, 2, False, "max of lines"),
        slow(Kind(10, 30, 1, 0, True, "indexed relu")),
        slow(Kind(5, 2, 3, 1, True, "where")),
        slow(Kind(40, 200, 1, 0, False, "minimum")),
    ],
    ids=lambda kind: kind.writing,
)
def test_planted_kinks(kind):
    sol, right, _ = runner.trial(kind, kind.draw(0, 30), dtype="float64")
    assert sol.success.all() and right.all() and sol.nit.max() < 100


@pytest.mark.parametrize(
    "largest", [lambda a: jnp.sort(a)[-1], slow(lambda a: jax.lax.top_k(a, 1)[0][0]), slow(jnp.max)]
)
def test_a_maximum_over_variables_ends_with_the_remedy(largest):
    sol = quietly(jaxfp.minimize, lambda x: largest(A / x), within(6), jnp.ones(3))
    assert sol.status == Status.NONSMOOTH and "minimise t" in sol.message and sol.nit < 100
    close(sol.fun, 14 / 6, 1e-2)
