"""What releases stored still opens. 3d35f48, 9cb6dd9 and f232e99 wrote formats 1, 2 and 3."""

import pickle
import subprocess
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfp

from .common import ROOT, A, close, iterate, solved, within

pytestmark = pytest.mark.usefixtures("float32")


def path(name, version=1, suffix="pickle"):
    return ROOT / "tests" / "stored" / f"format-{version}-{name}.{suffix}"


def stored(name, version=1):
    return pickle.loads(path(name, version).read_bytes())


def test_a_solution():
    sol = stored("solution")
    solved(sol, [1, 2, 3], 1, 1e-5)
    assert (sol.nfev, sol.nhev, sol.history.fun[0]) == (2, 0, 14)
    assert str(sol).startswith("SUCCESS")


def test_a_batch_of_solutions_can_still_be_mapped_over():
    close(jax.vmap(lambda sol: sol.x.sum() + sol.nhev)(stored("batch")), [6, 12], 1e-5)


def test_methods():
    assert stored("methods") == {
        "adaptive": jaxfp.Adaptive(),
        "averaged": jaxfp.Averaged(w=0.5, stop=jaxfp.PaperStop(rtol=1e-9, times=50)),
        "geometric": jaxfp.Geometric(p=3.0),
        "criteria": jaxfp.OptimalityCriteria(move=0.3),
    }


def test_models():
    models = stored("models")
    solved(models["sampling"].solve(), [10, 20, 30], rtol=1e-4)
    solved(models["cantilever"].solve(), [0.417214, 0.165572], rtol=1e-4)
    close(models["truss"].g(models["truss"].x0), 0, atol=1e-5)


@pytest.mark.parametrize("name", ["adaptive", "unused", "averaged", "geometric", "criteria"])
def test_a_resizer_resumes_with_its_step_count(name):
    x, state = stored("states")[name]
    method = stored("methods").get(name, jaxfp.Adaptive())
    transform, f = jaxfp.resizer(within(6), method=method), lambda x: jnp.sum(np.float32(A) / x)
    assert jax.tree.structure(state) == jax.tree.structure(transform.init(x))
    (end, state), values = iterate(transform, f, x, 40, state)
    assert state.steps == (40 if name == "unused" else 42)
    close(end, [1, 2, 3], 1e-3)
    if name != "adaptive" and name != "unused":
        close(values, iterate(transform, f, jnp.array([3.0, 2, 1]), 42)[1][2:], 1e-5)


def test_a_resizer_on_a_pytree_with_a_curved_constraint():
    x, state = stored("states")["pytree"]
    transform = jaxfp.resizer(lambda x: x["a"] ** 2 + x["b"].sum() ** 2 - 5)
    (x, state), _ = iterate(transform, lambda x: 1 / x["a"] + 8 / x["b"].sum(), x, 20, state)
    close(np.hstack([x["a"], x["b"]]), [1, 2], 1e-3)
    assert state.steps == 22


def test_a_new_state_names_no_private_class():
    state = jaxfp.resizer(within(6)).init(jnp.ones(3))
    for old_or_new in (state, stored("states")["adaptive"][1]):
        assert pickle.dumps(old_or_new).count(b"jaxfp") == 1
    assert isinstance(pickle.loads(pickle.dumps(state)), jaxfp.ResizerState)


def test_solutions_with_one_row_and_with_several():
    sols = stored("solutions", 2)
    solved(sols["one"], [1, 2, 3], 1, 1e-5)
    solved(sols["rows"], [0.8, 1.6, 3.6], rtol=1e-4)
    close(sols["rows"].multiplier["all"], 9 / 3.6**2, 1e-4)
    assert "g['all'], g['floor'] conflict" in sols["infeasible"].message
    close(jax.vmap(lambda sol: sol.x.sum())(sols["batch"]), [6, 12], 1e-5)


def test_methods_and_models_of_format_2():
    added = {"secant": jaxfp.Adaptive("secant"), "exact": jaxfp.Adaptive("exact")}
    assert stored("methods", 2) == stored("methods") | added
    models = stored("models", 2)
    solved(models["sampling"].solve(), [10, 20, 30], rtol=1e-4)
    solved(models["calibration"].solve(), [15, 25, 45, 25], rtol=1e-4)
    solved(models["multivariate"].solve(), [170.02, 680.08], rtol=1e-4)


@pytest.mark.parametrize("name", ["adaptive", "rows", "averaged", "geometric", "criteria"])
def test_a_resizer_of_format_2_goes_on_to_the_optimum(name):
    def rows(x):
        return {"all": x.sum() - 6, "cap": x[0] + x[1] - 2.4}

    def f(x):
        return jnp.sum(jnp.exp(-np.float32(A) * x / 3)) + jnp.log(jnp.sum(np.float32(A) / x))

    x, state, _ = stored("states", 2)[name]
    method = stored("methods", 2).get(name, jaxfp.Adaptive())
    transform = jaxfp.resizer(rows if name == "rows" else within(6), method=method)
    assert jax.tree.structure(state) == jax.tree.structure(transform.init(x))
    limits = {
        "type": "ineq",
        "fun": lambda x: [6 - x.sum(), (2.4 - x[:2].sum()) * (name == "rows")],
    }
    best = scipy.optimize.minimize(
        lambda x: np.exp(-A * x / 3).sum() + np.log(np.sum(A / x)),
        [1, 1, 1],
        constraints=limits,
        tol=1e-12,
    )
    close(iterate(transform, f, x, 60, state)[0][0], best.x, 3e-3)
    if name in ("adaptive", "rows"):
        saved = path(name, 2, "msgpack").read_bytes()
        restored = flax.serialization.from_bytes(transform.init(x), saved)
        jax.tree.map(np.testing.assert_array_equal, restored, state)


def test_solutions_and_methods_of_format_3():
    sols = stored("solutions", 3)
    solved(sols["active set"], np.array([1, 2, 6]) / 3)
    assert sols["active set"].solver == jaxfp.Solver.ACTIVE_SET
    close(sols["history"].history.fun[:2], [14, 6])
    close(sols["margins"].x[np.array([0, 3])].sum(), 50)
    close(sols["margins"].constraint["age", "old"], 0, atol=1e-4)
    assert stored("methods", 3)["secant"] == jaxfp.Adaptive("secant")


def test_models_of_format_3_keep_their_labels():
    models = stored("models", 3)
    sol = models["margins"].solve()
    solved(sol, stored("solutions", 3)["margins"].x, rtol=1e-5)
    assert ("sex", "f") in sol.multiplier.keys()
    solved(models["sampling"].replace(most={"c": 24, "a": 99, "b": 99}).solve(), [12, 24, 24])


@pytest.mark.parametrize("name", ["adaptive", "rows", "criteria"])
def test_a_resizer_of_format_3_goes_on_to_the_optimum(name):
    def rows(x):
        return {"all": x.sum() - 6, "cap": x[0] + x[1] - 2.4}

    x, state = stored("states", 3)[name]
    method = stored("methods", 3).get(name, jaxfp.Adaptive())
    transform = jaxfp.resizer(rows if name == "rows" else within(6), method=method)
    if name != "criteria":
        saved = path(name, 3, "msgpack").read_bytes()
        restored = flax.serialization.from_bytes(transform.init(x), saved)
        jax.tree.map(np.testing.assert_array_equal, restored, state)
    (x, state), _ = iterate(transform, lambda x: jnp.sum(np.float32(A) / x), x, 20, state)
    close(x, [0.8, 1.6, 3.6] if name == "rows" else [1, 2, 3], 1e-3)
    assert state.steps == 22


def test_loading_needs_no_import_first():
    code = (
        f"import pickle; assert pickle.load(open(r'{path('states')}', 'rb'))['adaptive'][1].steps"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
