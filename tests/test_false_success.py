"""Saddles, nearly dependent rows and totals of zero, on which the KKT residual misleads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from benchmarks.planted import runner
from benchmarks.planted.hard import guarded
from benchmarks.planted.tables import KINDS, fitted
from jaxfp import Status
from jaxfp.problems import Calibration

from .common import close, quietly, slow, solved, within


@pytest.mark.parametrize("coupling", [0, 0.1])
def test_an_equal_split_is_left_where_it_is_a_maximum(coupling, float32):
    def f(x):
        return -x @ x + (coupling * x.sum() ** 2 if coupling else 0)

    sol = jaxfp.minimize(f, within(6), jnp.full(3, 2.0), equality=True)
    assert sol.success
    close(np.sort(sol.x), [0, 0, 6], 1e-4)


def test_a_guarded_root_holds_no_variable_at_zero_under_jit(float32):
    """The bounds are then constants, which a compiler may round."""
    weight, vertex = np.float32([1, 2, 2]), np.float32([1, 0, 0])
    sol = jax.jit(lambda *data: jaxfp.minimize(**guarded(*data)))(weight, vertex)
    solved(sol, np.array([1, 4, 4]) / 9)


@pytest.mark.slow
def test_a_start_within_the_rounding_of_a_large_fixed_term_is_no_answer(float32):
    box = {"lower": jnp.array([0, 1e6]), "upper": jnp.array([9, 1e6]), "equality": True}
    solved(jaxfp.minimize(lambda x: 1 / x[0], within(1e6 + 2), jnp.ones(2), **box), [2, 1e6])


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["exact", "secant"])
def test_consecutive_years_and_their_squares_are_not_taken_for_redundant(curvature):
    kind = KINDS["a year and its square"]
    _, right, false = runner.trial(kind, kind.draw(52, 500), curvature)
    assert not false.any() and right.mean() >= 0.99


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["exact", "secant"])
def test_a_conflict_that_rounding_hides_far_out_is_not_unbounded(curvature):
    def g(x):
        return jnp.stack([x[0] - x[1], x[1] - x[0] + 5, x[2] ** 2 - 1])

    method = jaxfp.Adaptive(curvature)
    sol = quietly(jaxfp.minimize, lambda x: -(x**2).sum(), g, jnp.ones(3), method=method)
    assert sol.status in (Status.INFEASIBLE, Status.STALLED, Status.MAX_STEPS)


@pytest.mark.parametrize("curvature", ["exact", slow("secant")])
def test_a_conflict_in_small_units_is_not_unbounded(curvature):
    """The first two variables run a long way before either is as large as the third."""

    def g(x):
        return jnp.stack([x[0] - x[1], x[1] - x[0] + 0.1])

    def f(x):
        return -x[0] + (x[2] / 1e9 - 2) ** 2 + jnp.sum((x[3:] - 2) ** 4)

    x0 = jnp.ones(130).at[2].set(1e9)
    sol = quietly(jaxfp.minimize, f, g, x0, method=jaxfp.Adaptive(curvature))
    assert sol.status in (Status.INFEASIBLE, Status.STALLED, Status.MAX_STEPS)


def test_a_row_that_is_tight_only_beside_its_largest_term_forces_nothing(float32):
    """The first row leaves the small variables 4 units, which is 5e-7 of the large one."""

    def f(x):
        return -jnp.log(x[:2]).sum() + x[2]

    def g(x):
        return jnp.stack([x.sum() - (2**23 + 4), x[0] - 3])

    sol = jaxfp.minimize(f, g, jnp.array([1, 1, 2.0**23]), lower=jnp.array([0, 0, 2.0**23]))
    solved(sol, [2, 2, 2**23], rtol=1e-4)


@pytest.mark.slow
def test_a_pole_on_a_bound_excuses_no_violation_as_rounding(float32):
    def g(x):
        return -jnp.log(x[0] - 1) + 0 * abs(x[0])

    sol = jaxfp.minimize(jnp.sum, g, jnp.ones(1), lower=1, method=jaxfp.Adaptive("secant"))
    solved(sol, [2])


def test_a_saddle_that_no_single_variable_shows():
    """f is 0 along each axis through the start, and falls along x = y."""
    sol = jaxfp.minimize(lambda x: -(x[0] - 1) * (x[1] - 1), None, jnp.ones(2), upper=2)
    assert sol.success
    close(sol.fun, -1)


@pytest.mark.slow
def test_a_year_and_its_square_are_solved_or_named():
    year, answer = np.arange(1950.0, 2000, 10), np.array([80.0, 10, 5, 10, 80])
    columns = year[:, None] ** np.arange(3)
    solved(Calibration(np.full(5, 37), columns, answer @ columns).solve(), _raked(year, answer))
    with jax.enable_x64(False):
        sol = quietly(Calibration(np.full(5, 37), columns, answer @ columns).solve)
    if sol.success:
        close(sol.x, _raked(year, answer), 0.01)
    else:
        assert sol.status == Status.IMPRECISE
        assert "g[1]" in sol.message and "centre" in sol.message


def _raked(year, totals_of):
    """By Newton's method on the three multipliers, with centred columns."""
    columns, weights = ((year - year.mean()) / 10)[:, None] ** np.arange(3), np.full(5, 37.0)
    for _ in range(50):
        gap = (totals_of - weights) @ columns
        weights = weights * np.exp(columns @ np.linalg.solve(columns.T * weights @ columns, gap))
    return weights


@pytest.mark.slow
def test_raking_leaves_no_small_weight_wrong(float32):
    rng, country = np.random.default_rng(0), np.arange(400) // 40
    for _ in range(10):
        size, sector = rng.choice(4, 400, p=[0.55, 0.25, 0.12, 0.08]), rng.integers(4, size=400)
        true = 10 ** rng.uniform(1, 4, 10)[country] * np.array([100, 10, 1.5, 0.3])[size]
        true, groups = true * rng.lognormal(0, 0.5, 400), [4 * country + size, 4 * country + sector]
        totals = [np.bincount(group, true, 40) for group in groups]
        columns = np.hstack([np.eye(40)[group] for group in groups])
        sol = Calibration(np.ones(400), columns, np.hstack(totals)).solve()
        assert sol.success
        close(sol.x, fitted(np.ones(400), groups, totals), 1e-3)


@pytest.mark.slow
def test_totals_of_zero_are_ordinary(float32):
    cost = np.subtract.outer(np.arange(3.0), np.arange(3)) ** 2

    def solve(shift):
        supply, demand = jnp.array([0.6 + shift, 0, 0.4 - shift]), np.array([0, 0.3, 0.7])
        return jaxfp.minimize(
            lambda p: jnp.sum(cost * p + p * jnp.log(p)),
            lambda p: (p.sum(1) - supply, p.sum(0) - demand),
            jnp.full((3, 3), 1 / 9),
            equality=True,
        )

    def by_fitting(shift):
        totals = np.array([0.6 + shift, 0, 0.4 - shift]), np.array([0, 0.3, 0.7])
        return fitted(np.exp(-cost.ravel(), dtype=float), np.indices((3, 3)).reshape(2, -1), totals)

    sol, change = jax.jvp(solve, (0.0,), (1.0,))
    assert sol.success
    close(sol.x[0, 1], 0.293122, 1e-4)
    close(change.x.ravel(), (by_fitting(1e-5) - by_fitting(-1e-5)) / 2e-5, 0, 1e-3)


@pytest.mark.parametrize("curvature", ["exact", pytest.param("secant", marks=pytest.mark.slow)])
def test_a_start_within_rounding_of_a_pole_is_no_answer(curvature):
    def solve(power, digits):
        def f(x):
            return 1e-3 * (1 - x[0]) ** -power / power + (x[1] - 0.5) ** 2 - x[0] + 1e4

        x0 = jnp.array([1 - digits * jnp.finfo(float).eps, 0.5])
        return jaxfp.minimize(f, None, x0, upper=1, method=jaxfp.Adaptive(curvature))

    powers, digits = (a.ravel() for a in np.meshgrid([1e-3, 0.3, 1, 4], [2.5, 3, 8, 100]))
    sols = jax.vmap(solve)(powers, digits)
    right = abs(1 - sols.x[:, 0] - 1e-3 ** (1 / (1 + powers))) < 1e-6
    assert (right | ~sols.success).all() and right.any()


def test_an_unstable_system_is_not_called_infeasible():
    """Every control is feasible, though the states grow a millionfold."""
    dynamics, push = np.array([[2, 0.1], [0, 1.1]]), np.array([0.005, 0.1])

    def g(v):
        before = jnp.vstack([jnp.array([1.0, 0]), v["x"][:-1]])
        return v["x"] - before @ dynamics.T - v["u"][:, None] * push

    sol = quietly(
        jaxfp.minimize,
        lambda v: jnp.sum(v["x"] ** 2) + 0.1 * v["u"] @ v["u"],
        g,
        {"x": jnp.zeros((20, 2)), "u": jnp.zeros(20)},
        lower={"x": None, "u": -1},
        upper={"x": None, "u": 1},
        equality=True,
    )
    assert sol.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    # The first state grows whatever is done, so the best control holds it back with full force.
    assert not sol.success or np.allclose(sol.x["u"][:10], -1)


@pytest.mark.parametrize("curvature", ["exact", pytest.param("secant", marks=pytest.mark.slow)])
def test_a_conflict_is_not_lost_far_out_along_a_ray(curvature):
    def g(x):
        return jnp.array([x[0] - x[1], 1 + x[1] - x[0]])

    method = jaxfp.Adaptive(curvature)
    sol = quietly(jaxfp.minimize, lambda x: -x.sum(), g, jnp.ones(2), method=method)
    assert sol.status not in (Status.SUCCESS, Status.UNBOUNDED)


@pytest.mark.parametrize(("rows", "tol"), [(1, 1e-4), (1100, None)])
def test_the_slope_beside_a_pole_excuses_no_violation(rows, tol):
    def g(x):
        return jnp.squeeze((1 / (x - 100)).sum(1) - 2)

    def solve(x0):
        return jaxfp.minimize(lambda x: jnp.sum((x - x0) ** 2), g, x0, lower=100, tol=tol)

    sol = jax.jit(solve)(jnp.full((rows, 2), 100 + 1e-9))
    assert sol.success
    close(sol.x, 101, 1e-5)
