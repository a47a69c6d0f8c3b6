"""NumPy functions inside `minimize`."""

import sqlite3

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp._host import differences, session

from .common import A, close, quietly, slow, solved, within


class Logged:
    """sum(a / x), which keeps each point that it is called at."""

    def __init__(self, paired=False):
        self.points, self.paired, self.a = [], paired, A.copy()

    def __call__(self, x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points.append(tuple(x))
        value = np.sum(self.a / x)
        return (value, self.jac(x)) if self.paired else value

    def jac(self, x):
        return -self.a / x**2

    def agrees(self, nfev):
        assert len(set(self.points)) == len(self.points) == nfev
        self.points.clear()


def neyman(f, budget=6.0, upper=10.0, x0=(1.0, 1.0, 1.0)):
    return jaxfp.minimize(f, within(budget), jnp.asarray(x0), lower=0.5, upper=upper)


@pytest.mark.versions
@pytest.mark.parametrize("jac", ["function", True, None])
def test_each_form_of_gradient_counts_its_calls_and_stays_in_the_box(jac):
    fun = Logged(jac is True)
    f = jaxfp.black_box(fun, fun.jac if jac == "function" else jac)
    sol = neyman(f, upper=2.5, x0=(0.0, 9.0, 1.0))
    solved(sol, [7 / 6, 7 / 3, 2.5], 36 / 49, 1e-5)
    close(sol.fun, np.sum(A / np.asarray(sol.x)), 1e-14)
    assert 0.5 <= np.min(fun.points) and np.max(fun.points) <= 2.5
    fun.agrees(sol.nfev)
    assert not session._open


def test_new_functions_and_arguments_compile_nothing(caplog):
    def solve(a):
        f = jaxfp.black_box(lambda x, table: np.sum(table["a"] / x))
        return jaxfp.minimize(f, within(6.0), jnp.ones(3), {"a": a}, lower=0.5, upper=10.0)

    solve(A)
    with jax.log_compiles():
        solved(solve(A[::-1]), [3, 2, 1], 1, 1e-5)
    assert "Compiling" not in caplog.text


def test_each_run_of_a_jitted_solve_has_fresh_values_and_its_own_count():
    fun = Logged()
    solve = jax.jit(lambda x0: neyman(jax.jit(jaxfp.black_box(fun, shape=())), x0=x0))
    for expected in ([1, 2, 3], [3, 2, 1]):
        sol = solve(jnp.ones(3))
        solved(sol, expected, 1, 1e-5)
        fun.agrees(sol.nfev)
        fun.a = A[::-1]


@pytest.mark.slow
def test_one_simulator_serves_f_and_g_with_one_call_per_point():
    points = []

    def simulate(x):
        points.append((*x["near"], x["far"].item()))
        x = np.append(x["near"], x["far"])
        slopes = np.array([-A / x**2, [1, 1, 1], [1, 1, 0]])
        values = np.sum(A / x), x.sum() - 6, x[0] + x[1] - 2.4
        return values, {"near": slopes[:, :2], "far": slopes[:, 2]}

    box = jaxfp.black_box(simulate, jac=True)
    x0 = {"near": np.ones(2), "far": 1.0}
    sol = jaxfp.minimize(lambda x: box(x)[0], lambda x: box(x)[1:], x0, lower=0.1)
    close([*sol.x["near"], sol.x["far"]], [0.8, 1.6, 3.6])
    close(sol.multiplier, [25 / 36, 125 / 144])
    assert len(set(points)) == len(points) == sol.nfev


@pytest.mark.slow
def test_a_vector_of_unknown_shape_under_jit():
    points = []

    def rows(x):
        points.append(tuple(x))
        return [x.sum() - 6, x[0] + x[1] - 2.4]

    g = jaxfp.black_box(rows)
    solve = jax.jit(lambda x0: jaxfp.minimize(lambda x: jnp.sum(A / x), g, x0, lower=0.1, upper=9))
    sol = solve(jnp.ones(3))
    solved(sol, [0.8, 1.6, 3.6], [25 / 36, 125 / 144], 1e-5)
    assert len(set(points)) == len(points) == sol.nfev


def test_an_exception_comes_back_as_itself():
    error, calls = KeyError("the mesh is tangled"), []

    def fun(x):
        calls.append(x)
        if len(calls) == 9:
            raise error
        return np.sum(A / x)

    with pytest.raises(KeyError) as caught:
        neyman(jaxfp.black_box(fun))
    assert caught.value is error and len(calls) == 9 and not session._open


@pytest.mark.slow
def test_a_lane_that_raises_spoils_no_other():
    calls = []

    def fun(x, a):
        calls.append(a[0])
        if a[0] < 0:
            raise ValueError("a negative variance")
        return np.sum(a / x)

    def solve(a):
        return jaxfp.minimize(jaxfp.black_box(fun), within(6.0), jnp.ones(3), a, lower=0.5)

    with pytest.warns(jaxfp.ConvergenceWarning, match="a negative variance"):
        sols = jax.block_until_ready(jax.jit(jax.vmap(solve))(np.array([A, -A, A[::-1]])))
    assert sols.status.tolist() == [0, jaxfp.Status.NONFINITE, 0] and not session._open
    close(sols.x[::2], [[1, 2, 3], [3, 2, 1]], 1e-5)
    assert sols.nfev.tolist() == [calls.count(a) for a in (1, -1, 9)]


@pytest.mark.slow
def test_derivatives_of_the_solution():
    f = jaxfp.black_box(lambda x, a: np.sum(a / x), lambda x, a: -a / x**2)

    def first(a, budget):
        return jaxfp.minimize(f, within(budget), jnp.ones(3), a).x[0]

    in_a, in_budget = jax.grad(first, (0, 1))(jnp.asarray(A), 6.0)
    close([in_a[0], in_budget], [5 / 12, 1 / 6], 1e-4)


def test_a_function_that_rounds_its_value_is_not_taken_to_be_level():
    sol = quietly(neyman, jaxfp.black_box(lambda x: round(np.sum(A / x), 3)), x0=(2.0, 2.0, 2.0))
    close(sol.fun, 6, 1e-3)


def test_on_its_own_it_is_a_jax_function():
    box, x = jaxfp.black_box(lambda x: np.cumsum(x**2)), jnp.array([1.0, -2.0, 0.0])
    close(box(x), [1, 5, 5])
    close(jax.jit(jax.vmap(box))(jnp.stack([x, 2 * x]))[1], [4, 20, 20])
    close(jax.jacrev(box)(x), np.tril(np.ones((3, 3))) * 2 * x, atol=1e-9)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(box)(x)


@pytest.mark.parametrize(
    ("fun", "jac", "error", "words"),
    [
        (lambda x: x, None, ValueError, "f must return a scalar"),
        (lambda x: None, None, TypeError, "real numbers"),
        (lambda x: (x.sum(), x), None, TypeError, "jac=True"),
        (lambda x: x.sum(), True, TypeError, "its value and its gradient"),
        (lambda x: x.sum(), lambda x: x[:2], ValueError, r"jac has shape \(2,\)"),
        (lambda x: x.sum(), "3-point", TypeError, "jac must be"),
    ],
)
def test_mistakes(fun, jac, error, words):
    with pytest.raises(error, match=words):
        neyman(jaxfp.black_box(fun, jac))


@pytest.mark.parametrize(
    ("fun", "x", "box", "slopes"),
    [
        (lambda x: np.log(x).sum(), [1e-9, 1, 1e9], (0, np.inf), [1e9, 1, 1e-9]),
        (lambda x: 1e7 + np.exp(x).sum(), [0, 1e-14, 1], (-np.inf, np.inf), [1, 1, np.e]),
        (lambda x: np.sqrt(x - 1).sum(), [1 + 2.0**-20, 2], (1, 2), [512, 0.5]),
        (lambda x: np.log1p(x / 1e-8).sum(), [0, 0], (0, np.inf), [1e8, 1e8]),
        (lambda x: np.exp(x - 1e6).sum(), [1e6], (-np.inf, np.inf), [1]),
        (lambda x: x @ x - 2 * x.sum() + 1 + 1e-4 * x.sum(), [1], (-9, 9), [1e-4]),
        (lambda x: x.sum() - 3, [1e-12, 3], (0, 3), [1, 1]),
    ],
    ids=["units", "offset", "pole", "small unit at zero", "far origin", "minimum", "cancelling"],
)
def test_differences_suit_each_variable(fun, x, box, slopes):
    def inside(y):
        assert (box[0] <= y).all() and (y <= box[1]).all()
        return fun(y)

    x = np.array(x, float)
    close(differences.jacobian(inside, x, *(np.full_like(x, a) for a in box))[0], slopes, 1e-5)


@pytest.mark.versions
def test_a_plain_call_stays_on_the_callers_thread_and_may_use_jax():
    table, a = sqlite3.connect(":memory:"), np.linspace(1, 4, 2000)

    def variance(x):
        (scale,) = table.execute("select 1").fetchone()
        assert jnp.isfinite(jnp.ones((300, 300)) @ jnp.ones((300, 300))).all()
        return scale * np.sum(a**2 / x), -((a / x) ** 2)

    solved(jaxfp.minimize(jaxfp.black_box(variance, True), within(a.sum()), np.ones(2000)), a)
    table.close()


@pytest.mark.parametrize("wrap", [lambda f: f, slow(jax.jit)])
def test_a_value_that_is_rounded_too_coarsely_is_no_success(wrap):
    f = jaxfp.black_box(lambda x: np.round(np.sum(A / x)))
    sol = quietly(wrap(lambda: jaxfp.minimize(f, within(6), np.ones(3), lower=0.1)))
    assert sol.status == jaxfp.Status.IMPRECISE and not sol.success and "rounds" in sol.message
