"""Input, output, errors and transformations."""

import gc
import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from tqdm.auto import tqdm

import jaxfp
from jaxfp import Status
from jaxfp._solvers import compiled

from .common import A, close, neyman, quietly, slow, solved, within


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_pytrees_and_prefix_bounds(self):
        def f(x):
            return 1 / x["a"] + jnp.sum(jnp.array([[4.0, 9]]) / x["b"][0]) + 16 / x["b"][1]

        def g(x):
            return sum(map(jnp.sum, jax.tree.leaves(x))) - 12

        x0 = {"a": 1, "b": (np.ones((1, 2)), 1.0)}
        sol = self.variant(lambda x0: jaxfp.minimize(f, g, x0, lower={"a": 3, "b": 0}))(x0)
        chex.assert_trees_all_equal_structs(sol.x, sol.at_lower, x0)
        chex.assert_trees_all_close(sol.x, {"a": 3.0, "b": (np.array([[2.0, 3]]), 4.0)})
        assert sol.at_lower["a"] and not sol.at_lower["b"][0].any()


def test_a_list_of_bounds_is_one_per_leaf():
    def solve(upper):
        f, x0 = lambda x: jnp.sum(1 / x[0] + 1 / x[1]), [jnp.ones(2), jnp.ones(2)]
        return jaxfp.minimize(f, lambda x: jnp.sum(x[0] + x[1]) - 20, x0, upper=upper).x

    close([solve([1.0, 5.0]), jax.jit(solve)([1.0, 5.0])], [[[1, 1], [5, 5]]] * 2)


def test_a_start_of_integers_beyond_int64():
    sol = jaxfp.minimize(lambda x: jnp.sum(A / x), within(6e20), [10**20] * 3)
    solved(sol, [1e20, 2e20, 3e20])


def test_a_scalar():
    sol = jaxfp.minimize(lambda x: 1 / x, lambda x: x - 2, 1)
    solved(sol, 2, 0.25)
    assert sol.x.shape == ()


def test_bad_lanes_do_not_spoil_a_batch():
    budgets = jnp.array([6, 0.1, 12, jnp.nan])
    sol = jax.vmap(lambda b: neyman(A, b, lower=0.5))(budgets)
    assert sol.status.tolist() == [
        Status.SUCCESS,
        Status.INFEASIBLE,
        Status.SUCCESS,
        Status.NONFINITE,
    ]
    close(sol.x[::2], [[1, 2, 3], [2, 4, 6]])
    assert sol.nit.max() <= 4
    assert "2 SUCCESS" in sol.message and "1 INFEASIBLE" in str(sol)


def test_vmap_over_starts_and_bounds_inside_scan():
    def day(x, budget):
        sol = jax.vmap(lambda x0, cap: neyman(A, budget, x0, upper=cap))(x, jnp.array([9.0, 2.5]))
        return sol.x, sol

    sols = jax.lax.scan(day, jnp.ones((2, 3)), jnp.array([3.0, 6]))[1]
    close(sols.x[1], [[1, 2, 3], [7 / 6, 7 / 3, 2.5]])


def test_f_is_traced_once():
    chex.clear_trace_counter()
    f = chex.assert_max_traces(lambda x: jnp.sum(A / x), n=1)
    close(jax.jit(jax.grad(lambda b: jaxfp.minimize(f, within(b), jnp.ones(3)).fun))(6.0), -1)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.versions
def test_new_numbers_neither_recompile_nor_go_stale(dtype, caplog):
    data = {"a": A.copy(), "budget": 6.0}

    def solve(tol=None):
        f, g = lambda x: jnp.sum(jax.nn.relu(data["a"] / x)), lambda x: x.sum() - data["budget"]
        return jaxfp.minimize(f, g, np.ones(3, dtype), tol=tol)

    with jax.enable_x64(dtype == np.float64):
        solve()
        data["a"][0], data["budget"] = 16, 18.0
        with jax.log_compiles():
            sol = solve(tol=1e-5)
    assert "Compiling" not in caplog.text
    solved(sol, [8, 4, 6], rtol=1e-4)


def test_custom_gradients_that_differ_only_in_their_closure():
    def solve(a):
        f = jax.custom_vjp(lambda x: jnp.sum(0 * x))
        f.defvjp(lambda x: (f(x), x), lambda x, bar: (-bar * a / x**2,))
        return jaxfp.minimize(f, within(6), jnp.ones(3)).x

    close([solve(A), solve(A[::-1])], [[1, 2, 3], [3, 2, 1]])


def test_fresh_lambdas_do_not_accumulate():
    def objects_after(calls):
        for i in range(calls):
            neyman(A + i, 6.0 + i)
        gc.collect()
        return len(gc.get_objects()), compiled._jitted.cache_info().currsize

    before, after = objects_after(20), objects_after(200)
    assert after[1] == before[1] and after[0] - before[0] < 200


def test_history_and_the_step_limit():
    model = jaxfp.problems.WaterFilling([1, 0.5, 0.2], 3.0)
    with pytest.warns(jaxfp.ConvergenceWarning, match="max_steps"):
        sol = model.solve(max_steps=2, history=True, method=jaxfp.Adaptive("secant"))
    assert (sol.status, sol.nit, sol.nfev) == (Status.MAX_STEPS, 2, 3)
    close(sol.history.fun[0], model.f(model.x0))
    close([sol.fun, sol.history.fun.min()], model.f(sol.x))
    sol = model.solve(history=True)
    assert np.isfinite(sol.history.residual).sum() == sol.nit + 1
    assert sol.history.residual[sol.nit] == sol.residual


def test_failure_under_jit_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not jax.jit(lambda: neyman(lower=3))().success


def test_nan_in_the_start():
    sol = quietly(neyman, x0=(1.0, np.nan, 1))
    assert sol.status == Status.NONFINITE


def test_printing():
    text = str(neyman())
    assert text.startswith("SUCCESS") and "[1 2 3]" in text and len(text.splitlines()) < 10


def test_a_batch_shows_one_bar_that_follows_its_slowest_lane(monkeypatch):
    bars, shown, update = {}, [], tqdm.update

    def watched(bar, steps):
        update(bar, steps)
        bars[id(bar)] = bar
        shown.append((bar.n, bar.postfix))

    def solve(x0):
        def f(x):
            return jnp.log(jnp.sum(A / x))

        return jaxfp.minimize(f, within(6), x0, progress=True, history=True, max_steps=50)

    monkeypatch.setattr(tqdm, "update", watched)
    sols = jax.vmap(solve)(jnp.array([[1.0, 2, 3], [5, 0.1, 0.1]]))
    jax.effects_barrier()
    (bar,), steps = bars.values(), int(sols.nit[1])
    assert sols.nit[0] < 3 < steps == bar.n == bar.total
    assert [n for n, _ in shown] == list(range(steps + 1))
    assert shown[3][1] == f"residual {sols.history.residual[1, 3]:.1e}"


def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxfp\n"
    code += "assert all(jax.config.values[name] == value for name, value in old.items())"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"f": lambda x: x}, ValueError, "f must return a scalar"),
        ({"g": lambda x: x, "method": jaxfp.Averaged()}, ValueError, "one constraint"),
        ({"g": lambda x: "budget"}, (TypeError, ValueError), "g must return numbers"),
        ({"f": lambda x: (pd.Series(A) / x).sum()}, TypeError, "pandas.*to_numpy"),
        ({"f": lambda x: jnp.sum(pd.Series(A) * jnp.log(x))}, TypeError, "pandas.*to_numpy"),
        ({"f": lambda x: jnp.sum(1 / x), "x0": (1.0, 1.0)}, TypeError, "x0 is a tuple"),
        ({"g": lambda x: x.sum() - 10**30}, TypeError, "Write it as a float"),
        ({"f": lambda x: np.asarray(x).sum()}, TypeError, "cannot trace f"),
        ({"g": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "cannot trace g"),
        ({"f": lambda x: jax.pure_callback(np.sum, x[0], x)}, TypeError, "custom_vjp"),
        ({"f": 3}, TypeError, "f must be a function"),
        ({"x0": []}, ValueError, "empty"),
        ({"x0": [1j, 2]}, TypeError, "complex"),
        ({"x0": "abc"}, TypeError, "real numbers"),
        ({"x0": jnp.ones(3, jnp.float16)}, TypeError, "float32"),
        ({"lower": np.zeros(2)}, ValueError, r"lower has shape \(2,\)"),
        ({"upper": {"a": 1}}, ValueError, "upper has the structure"),
        ({"method": "SLSQP"}, TypeError, "method must be"),
        ({"method": jaxfp.Adaptive}, TypeError, "method must be"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_steps": 2.5}, ValueError, "max_steps"),
        ({"equality": "yes"}, TypeError, "equality"),
    ],
)
def test_mistakes(change, error, words):
    with pytest.raises(error, match=words):
        jaxfp.minimize(**({"f": jnp.sum, "g": jnp.sum, "x0": jnp.ones(3)} | change))


@pytest.mark.parametrize(
    ("cls", "setting"),
    [
        (jaxfp.Averaged, {"w": 2}),
        (jaxfp.Geometric, {"p": 0}),
        (jaxfp.OptimalityCriteria, {"move": 0}),
    ],
)
def test_bad_settings(cls, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        cls(**setting)
