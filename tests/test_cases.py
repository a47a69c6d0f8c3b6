"""Inputs that float32, or JAX's handling of NumPy data, would turn into a wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfp
from jaxfp import Status

from .common import A, close, neyman, quietly, slow, solved, within

pytestmark = pytest.mark.usefixtures("float32")
SHARES, ONES = np.array([1, 2, 3]) / 6, np.ones(3)


def single(a):
    """As JAX sees it."""
    return np.float32(a).astype(float)


@pytest.mark.parametrize("method", [jaxfp.Adaptive(), slow(jaxfp.Adaptive("secant"))], ids=repr)
def test_least_squares_on_calendar_years(method):
    year = np.arange(1990.0, 2030)
    u, columns = (year - year.mean()) / year.std(), year[:, None] ** np.arange(3)
    for seed in range(5):
        y = single(5 + u + 3 * u**2 + np.random.default_rng(seed).normal(size=40) * 0.3)
        sol = quietly(
            jaxfp.minimize,
            lambda x, y: jnp.sum((columns @ x - y) ** 2),
            None,
            np.zeros(3),
            (y,),
            lower=None,
            method=method,
        )
        assert sol.success or method.curvature == "secant"
        if sol.success:
            close(sol.fun, np.linalg.lstsq(u[:, None] ** np.arange(3), y)[1][0])


@pytest.mark.parametrize(
    ("f", "budget"),
    [
        (lambda x: -jnp.sum(A * x / (1e12 + x)), 9e12),
        (lambda x: -jnp.sum(A * x / (1e20 + x)), 9e20),
        (lambda x: jnp.sum(A / x), 6e13),
    ],
)
def test_derivatives_at_a_large_scale(f, budget):
    sol, slope = jax.jvp(lambda b: jaxfp.minimize(f, within(b), ONES), (budget,), (1.0,))
    assert sol.success
    close(slope.x, SHARES)


def test_slopes_that_underflow():
    def solve(budget):
        return jaxfp.minimize(lambda x: jnp.sum(jnp.exp(-rate * x)), within(budget), ONES)

    rate = np.array([1.0, 2, 3])
    sol, slope = jax.jvp(solve, (300.0,), (1.0,))
    level = (300 - np.sum(np.log(rate) / rate)) / np.sum(1 / rate)
    solved(sol, (np.log(rate) + level) / rate)
    close(slope.x, 1 / rate / np.sum(1 / rate))


@pytest.mark.parametrize("budget", [slow(1e15), 1e37])
def test_a_huge_budget_is_not_unbounded(budget):
    solved(jaxfp.minimize(lambda x: -A @ x, within(budget), ONES), [0, 0, budget])


@pytest.mark.parametrize("scale", [slow(1e-9), 1e-12, slow(1e-25)])
def test_a_tiny_problem_without_bounds(scale):
    centre = scale * np.array([1, -2, 3])
    sol = jaxfp.minimize(
        lambda x: jnp.sum((x - centre) ** 2) + (x[0] - x[1]) ** 2,
        within(scale),
        np.zeros(3),
        lower=None,
        equality=True,
    )
    solved(sol, scale * np.array([-1, -4, 8]) / 3)


@pytest.mark.slow
def test_the_gradient_of_a_polynomial_fit():
    t = np.linspace(0, 1, 82)[1:-1]
    columns, y = single(t[:, None] ** np.arange(7)), single(np.sin(6 * t))

    def first(y):
        f = lambda x: jnp.sum((columns @ x - y) ** 2)  # noqa: E731
        return jaxfp.minimize(f, within(0), np.zeros(7), lower=None, equality=True).x[1]

    matrix = np.block([[columns.T @ columns, np.ones((7, 1))], [np.ones(7), 0]])
    expected = np.linalg.solve(matrix, np.vstack([columns.T, 0 * t]))[1]
    close(jax.jit(jax.grad(first))(y), expected, 1e-5, 1e-6)


def test_the_least_slope_between_points_far_from_the_origin():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        t = single(15_000 + np.sort(rng.uniform(0, 10, 8)))
        y = single(2 * (t - 15_000) + rng.uniform(-0.4, 0.4, 8))
        rows = np.kron([[1], [-1]], np.c_[t, np.ones(8)])
        limits = single(np.r_[y + 0.5, 0.5 - y])
        sol = jaxfp.minimize(
            lambda x, *_: x[0], lambda x, a, b: a @ x - b, np.zeros(2), (rows, limits), lower=None
        )
        solved(sol, scipy.optimize.linprog([1, 0], rows, limits, bounds=(None, None)).x, rtol=1e-5)


def transport(cost, supply, demand):
    def g(x):
        return x.sum(1) - supply, x.sum(0) - demand

    sol = jaxfp.minimize(lambda x: jnp.sum(cost * x), g, np.ones(cost.shape), equality=True)
    rows = np.vstack([np.kron(np.eye(5), np.ones(6)), np.kron(np.ones(5), np.eye(6))])
    return sol, scipy.optimize.linprog(single(cost).ravel(), A_eq=rows, b_eq=np.r_[supply, demand])


@pytest.mark.parametrize("unit", [slow(1), 0.1], ids=["whole totals", "totals that rounding parts"])
def test_transport_with_forbidden_routes(unit):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        allowed = rng.random((5, 6)) > 0.25
        plan = rng.integers(1, 9, (5, 6)) * allowed * float(unit)
        sol, best = transport(np.where(allowed, rng.random((5, 6)), 1e9), plan.sum(1), plan.sum(0))
        assert sol.success
        close(sol.x.ravel(), best.x, 0, 1e-5)


def test_a_share_below_the_rounding_of_the_rest():
    def f(x):
        return -x[0] - 2 * jnp.log(x[1])

    sol = jaxfp.minimize(f, within(2.0**40), np.ones(2), upper=np.array([2.0**40 - 2**17, np.inf]))
    solved(sol, [2.0**40 - 2**17, 2**17])


@pytest.mark.slow
def test_a_tie_in_the_last_digit():
    cost = np.array([1, 1 + 2.0**-23, 2])
    for g in (within(1), lambda x: [x.sum() - 1, x[2] - 0.5]):
        equality = True if g(ONES) == 2 else [True, False]
        sol = jaxfp.minimize(lambda x: cost @ x, g, ONES / 3, equality=equality)
        solved(sol, [1, 0, 0])


def test_bounds_that_only_rounding_puts_over_the_budget():
    sol = jaxfp.minimize(lambda x: x @ x, within(1), np.ones(10), lower=0.1)
    solved(sol, np.full(10, 0.1))
    assert (
        quietly(jaxfp.minimize, lambda x: x @ x, within(1), np.ones(10), lower=0.10001).status
        == Status.INFEASIBLE
    )


def envelope(x, a):
    """sum(a / x), written as a maximum whose maximiser is held fixed."""
    u = jax.lax.stop_gradient(a / x**2)
    return jnp.sum(2 * jnp.sqrt(a * u) - u * x)


@pytest.mark.versions
@pytest.mark.parametrize("f", [slow(envelope), jax.jit(envelope)], ids=["plain", "jitted"])
def test_the_derivative_through_a_stopped_gradient(f):
    slope = jax.jit(jax.grad(lambda a: jaxfp.minimize(f, within(6), ONES, (a,)).x[0]))(A)
    close(slope, [5 / 12, -1 / 24, -1 / 36])


@pytest.mark.slow
def test_a_stopped_gradient_on_the_data_alone_still_stops_it():
    def first(a):
        return jaxfp.minimize(lambda x: jnp.sum(jax.lax.stop_gradient(a) / x), within(6), ONES).x[0]

    close(jax.jit(jax.grad(first))(A), 0)


@pytest.mark.versions
def test_an_integer_that_jax_would_wrap_is_refused():
    weights, budget = 1_100_000_000 * np.array([1, 4, 9]), np.int64(6_000_000_000)
    for f, g, args in (
        (lambda x, _: jnp.sum(A / x), lambda x, b: x.sum() - b, (np.array(6_000_000_000),)),
        (lambda x, a: jnp.sum(a["w"] / x), within(6), ({"w": weights},)),
        (lambda x: jnp.sum(weights / x), within(6), ()),
        (lambda x: jnp.sum(A / x), within(budget), ()),
    ):
        with pytest.raises(TypeError, match=r"000,000, which is too large.*float"):
            jaxfp.minimize(f, g, ONES, args)
    solved(jaxfp.minimize(lambda x: jnp.sum(weights / 1e9 / x), within(6), ONES), [1, 2, 3])


@pytest.mark.versions
def test_an_array_that_was_changed_in_place_beside_a_live_jitted_function():
    a = A.copy()
    live = jax.jit(lambda x: a * x)
    live(1.0)
    a[:] = A[::-1]
    solved(jaxfp.minimize(lambda x, a: jnp.sum(a / x), within(6), ONES, (a,)), [3, 2, 1])
    solved(neyman(a), [3, 2, 1])


@pytest.mark.slow
def test_sparse_rows_from_a_matrix_of_integers():
    matrix = np.array([[1, -1, 0, 0], [0, 1, -1, -1]])
    target = single(np.random.default_rng(0).normal(size=(600, 4)))
    sol = jaxfp.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        lambda x: x @ matrix.T,
        0 * target,
        lower=None,
        equality=True,
    )
    assert sol.success
    close(sol.x, target - target @ np.linalg.pinv(matrix) @ matrix, 0, 1e-6)


@pytest.mark.parametrize("outer", [lambda a: a, slow(jnp.log)], ids=["separable", "coupled"])
def test_a_row_without_a_limit(outer):
    def solve(limits):
        g = lambda x: jnp.array([x.sum(), x[0]]) - limits  # noqa: E731
        return jaxfp.minimize(lambda x: outer(jnp.sum(A / x)), g, ONES)

    sol, slope = jax.jvp(solve, (jnp.array([6, jnp.inf]),), (jnp.ones(2),))
    solved(sol, [1, 2, 3])
    assert sol.multiplier[1] == 0 and sol.constraint[1] == -np.inf
    close(slope.x, SHARES)
    assert np.isfinite([slope.fun, *slope.multiplier]).all()


@pytest.mark.slow
def test_one_row_without_a_limit():
    solved(jaxfp.minimize(lambda x: jnp.sum(A / x + x), within(jnp.inf), ONES), [1, 2, 3], 0)


def test_a_comparison_or_an_integer_is_refused():
    with pytest.raises(TypeError, match=r"comparison.*x\.sum\(\) - 6"):
        jaxfp.minimize(lambda x: jnp.sum(1 / x), lambda x: x.sum() <= 6, ONES)
    with pytest.raises(TypeError, match="f returns an integer"):
        jaxfp.minimize(lambda x: jnp.sum(1 / x).astype(int), within(6), ONES)


def by_scipy(fun, x0, budget, least=0, **options):
    limit = scipy.optimize.LinearConstraint(np.ones(len(x0)), ub=budget)
    posed = {"bounds": [(least, None)] * len(x0), "constraints": limit}
    return scipy.optimize.minimize(fun, x0, method=jaxfp.scipy_method, **posed, **options)


@pytest.mark.parametrize(("n", "below"), [(2, -0.499999), slow(60, -15)])
def test_gradients_alone_leave_a_maximum(n, below):
    res = by_scipy(lambda x: -sum(a**3 / (1 + a**3) for a in x), np.full(n, 0.5), n / 2)
    assert res.success and res.fun < below


@pytest.mark.slow
def test_a_rounded_function_never_succeeds_far_from_its_minimum():
    for x0 in np.random.default_rng(0).uniform(0.5, 3, (40, 3)):
        res = by_scipy(lambda x: round(np.sum(A / x), 4), x0, 6, 0.1)
        assert res.fun < 6.002 if res.success else "rounded" in res.message
