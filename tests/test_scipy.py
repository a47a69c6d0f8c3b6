"""`scipy_method`, with SciPy's own `minimize` as the client and SLSQP as the reference."""

import math
import re
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxfp

from .common import A, close, one_in


def variance(x, a=A):
    return np.sum(a / x)


def slopes(x, a=A):
    return -a / x**2


BUDGET = {"type": "ineq", "fun": lambda x: 6 - x.sum(), "jac": lambda x: -np.ones(3)}
NEYMAN = {
    "fun": variance,
    "x0": [1, 1, 1],
    "jac": slopes,
    "bounds": [(0.1, None)] * 3,
    "constraints": BUDGET,
}


def solve(**changes):
    return optimize.minimize(**NEYMAN | changes, method=jaxfp.scipy_method)


CALLS = {
    "dict": {},
    "args": {
        "args": (A[::-1],),
        "constraints": [{"type": "INEQ", "fun": lambda x, b: b - x.sum(), "args": (7,)}],
    },
    "jac=True": {"fun": lambda x: (variance(x), slopes(x)), "jac": True},
    "differences": {"jac": "3-point", "bounds": Bounds(0.1, [2.5, 2.5, 2.5])},
    "array result": {"fun": lambda x: np.array([variance(x)])},
    "fixed variable": {"bounds": [(0.1, None), (3, 3), (0.1, 9)]},
    "no constraint": {"constraints": (), "bounds": Bounds(0.1, 4)},
    "free": {
        "fun": optimize.rosen,
        "jac": optimize.rosen_der,
        "x0": [-1.2, 1, -1],
        "bounds": None,
        "constraints": (),
    },
    "equality": {"constraints": {"type": "eq", "fun": lambda x: x @ x - 14}},
    "sparse, two-sided": {
        "constraints": LinearConstraint(sparse.csr_array([[1, 1, 1], [1, 0, 0]]), [0, 2], [6, 5])
    },
    "mixed list": {
        "constraints": [
            NonlinearConstraint(lambda x: [x[0] * x[1], x.sum()], [0.5, 6], [1.5, 6]),
            {"type": "ineq", "fun": lambda x: 9 - x[2]},
        ]
    },
}


@pytest.mark.parametrize("changes", one_in(4, CALLS.values()), ids=CALLS)
def test_the_same_call_gives_the_same_answer_as_slsqp(changes):
    ours = solve(**changes)
    with warnings.catch_warnings(action="ignore"):
        theirs = optimize.minimize(**NEYMAN | changes, method="SLSQP", tol=1e-14)
    assert isinstance(ours, optimize.OptimizeResult) and ours.success is True and ours.status == 0
    assert set(theirs) <= set(ours) and ours.maxcv < 1e-5
    close(ours.x, theirs.x, 1e-5)
    close(ours.fun, theirs.fun, 1e-6, 1e-12)
    if "multipliers" in theirs:
        close(ours.multipliers, theirs.multipliers, 1e-4, 1e-8)


@pytest.mark.versions
def test_new_functions_compile_nothing_and_settings_are_left_alone(caplog):
    with jax.enable_x64(False):
        solve()
        with jax.log_compiles():
            res = solve(fun=lambda x: variance(x, A[::-1]), jac=None, bounds=Bounds(1e-3, 9))
        assert not jax.config.jax_enable_x64
    assert "Compiling" not in caplog.text and res.x.dtype == np.float64
    close(res.x, [3, 2, 1], 1e-5)


def test_no_point_is_evaluated_twice_or_outside_the_bounds():
    in_f, in_g = [], []
    budget = {"type": "ineq", "fun": lambda x: in_g.append(tuple(x)) or 6 - x.sum()}
    res = solve(
        fun=lambda x: in_f.append(tuple(x)) or variance(x),
        jac=None,
        x0=[0, 9, 1],
        bounds=Bounds(0.5, 2.5),
        constraints=budget,
    )
    close(res.x, [7 / 6, 7 / 3, 2.5], 1e-5)
    close(res.jac, slopes(res.x))
    assert len(set(in_f)) == len(in_f) == res.nfev and len(set(in_g)) == len(in_g)
    assert 0.5 <= np.min(in_f + in_g) and np.max(in_f + in_g) <= 2.5


def test_both_forms_of_callback():
    points, results = [], []
    res = solve(callback=lambda xk: points.append(xk))
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == len(results) == res.nit > 0
    close([points[-1], results[-1].x], [res.x, res.x], 0)
    close([r.fun for r in results], [variance(x) for x in points], 1e-14)


def test_a_callback_can_stop_the_solve():
    def stop(xk):
        raise StopIteration

    res = solve(callback=stop, fun=optimize.rosen, jac=optimize.rosen_der, x0=[3, 1, 1])
    assert (res.success, res.status, res.nit) == (False, 99, 1) and "StopIteration" in res.message


def test_options(capsys):
    hard = {"fun": optimize.rosen, "jac": optimize.rosen_der, "x0": [3, 1, 1]}
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol"):
        res = solve(**hard, options={"maxiter": 2, "disp": True, "ftol": 1e-9})
    assert (res.success, res.nit) == (False, 2) and "Raise maxiter" in capsys.readouterr().out
    rough, fine = solve(**hard, tol=1e-2), solve(**hard)
    assert rough.success and fine.success and rough.nfev < fine.nfev


@pytest.mark.slow
def test_a_contradiction_names_its_constraints():
    rows = LinearConstraint([[1, 1, 1], [1, 1, 0], [0, 0, 1]], [0, 7, -np.inf], [6, np.inf, 50])
    res = solve(constraints=rows)
    assert res.status == jaxfp.Status.INFEASIBLE and res.maxcv > 0.1
    assert "constraints[0][1], constraints[0][0] conflict" in res.message


def test_a_guarded_slope_holds_no_variable_on_its_bound():
    def guarded(x):
        return -np.array([1.5, 2, 0]) / np.sqrt(np.where(x == 0, np.inf, x))

    res = solve(fun=lambda x: -np.sqrt(x) @ [3, 4, 0], jac=guarded, x0=[0, 6, 0], bounds=Bounds(0))
    close(res.x, [2.16, 3.84, 0], atol=1e-30)


@pytest.mark.parametrize("low", [0, 2])
def test_a_start_on_a_pole_of_a_constraint(low):
    limit = NonlinearConstraint(lambda x: variance(x - low), -np.inf, 6, lambda x: slopes(x - low))
    res = solve(fun=np.sum, jac=np.ones_like, x0=[0] * 3, bounds=Bounds(low), constraints=limit)
    assert res.success
    close(res.x - low, [1, 2, 3])


def test_a_function_that_is_nan_on_the_bound_where_its_minimum_lies():
    with np.errstate(all="ignore"):
        res = solve(fun=lambda x: np.sum(x + x**2 * np.log(x)), jac=None, bounds=Bounds(0))
    assert res.success
    close([res.fun, *res.x], 0, atol=1e-30)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fun": lambda x: {}["missing"]}, KeyError, "missing"),
        ({"fun": lambda x: x}, ValueError, "must return a scalar"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "2 entries, but x0 has 3"),
        ({"bounds": [(2, 1)] * 3}, ValueError, "Invalid bounds"),
        ({"constraints": {"fun": np.sum}}, ValueError, '"type"'),
        ({"constraints": [np.sum]}, TypeError, "must be a dict"),
        ({"constraints": LinearConstraint(np.ones((1001, 3)), 0)}, ValueError, "limit is 1,000"),
        ({"options": {"maxiter": -1}}, ValueError, "maxiter"),
    ],
)
def test_mistakes(changes, error, words):
    with pytest.raises(error, match=words):
        solve(**changes)


def test_importing_jaxfp_does_not_import_scipys_optimiser():
    code = "import sys, jaxfp; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def coins(x):
    return round(variance(x, 100 * A), 2)


@pytest.mark.parametrize(
    "fun",
    [
        coins,
        lambda x: 0.7 * round(variance(x, 100 * A), 5),
        lambda x: round(100 / x[0], 2) + 400 / x[1] + 900 / x[2],
        lambda x: float(variance(x.astype(np.float32), A.astype(np.float32))),
    ],
)
def test_the_differences_of_a_rounded_function(fun):
    res = solve(fun=fun, jac=None)
    close(res.x, [1, 2, 3], 3e-3)
    assert res.success or "rounded" in res.message


def test_rounding_that_hides_the_answer_is_named():
    res = solve(fun=lambda x: round(variance(x)), jac=None)
    assert res.status == jaxfp.Status.IMPRECISE
    close(float(re.search(r"fun is rounded by about (\S+),", res.message)[1]), 0.5, 0.25)


def test_the_step_of_the_differences_can_be_chosen():
    points = []
    res = solve(fun=lambda x: points.append(x) or coins(x), jac=None, options={"eps": 0.02})
    assert res.success and any(np.array_equal(x, [1, 1.02, 1]) for x in points)
    close(res.x, [1, 2, 3], 5e-3)
    assert not solve(fun=coins, jac=None, options={"eps": 1e-8}).success


@pytest.mark.slow
def test_nearly_dependent_constraints_by_differences():
    rows, best = np.arange(2016.0, 2021) ** np.arange(3)[:, None], [57, 27, 17, 27, 57]
    totals = {"type": "eq", "fun": lambda x: rows @ x - rows @ best}
    f, start = lambda x: np.sum((x - 37) ** 2) / 37, np.full(5, 37.0)
    res = solve(fun=f, jac=None, x0=start, bounds=None, constraints=totals)
    named = "constraints[0][2] are nearly dependent" in res.message and "centre" in res.message
    assert np.allclose(res.x, best, 1e-3) if res.success else named


def test_a_domain_error_counts_as_not_finite_except_at_the_start():
    def fun(x):
        return -sum(w * math.log(a) for w, a in zip((1, 2, 4), x, strict=True))

    free = {"fun": fun, "jac": None, "bounds": None, "constraints": BUDGET | {"type": "eq"}}
    for start in ([2, 2, 2], [5.9, 0.05, 0.05]):
        res = solve(**free, x0=start, tol=1e-7)
        assert res.success
        close(res.x, np.array([6, 12, 24]) / 7, 1e-5)
    with pytest.raises(ValueError, match=r"math domain error|positive input"):
        solve(**free, x0=[-1, 2, 2])


@pytest.mark.parametrize("error", [StopIteration(), ValueError("mine")])
def test_any_other_error_reaches_the_caller_as_itself(error):
    def failing(x):
        if x[2] > 1.5:
            raise error
        return 6 - x.sum()

    for changes in (
        {"fun": lambda x: variance(x) + 0 * failing(x)},
        {"constraints": BUDGET | {"fun": failing}},
    ):
        with pytest.raises(type(error)) as caught:
            solve(**changes)
        assert caught.value is error


@pytest.mark.slow
def test_keep_feasible_is_named_in_a_warning():
    rows = [BUDGET, LinearConstraint(np.ones(3), ub=7, keep_feasible=True)]
    with pytest.warns(optimize.OptimizeWarning, match=r"keep_feasible in constraints\[1\]"):
        close(solve(constraints=rows).x, [1, 2, 3])


@pytest.mark.parametrize("with_gradient", [True, False])
def test_an_objective_in_float32_jax(with_gradient):
    def total(x):
        return jax.lax.scan(lambda s, a: (s + a, None), np.float32(0), A / jax.numpy.asarray(x))[0]

    with jax.enable_x64(False):
        value, slope = jax.jit(total), jax.jit(jax.grad(total))
        res = solve(fun=lambda x: float(value(x)), jac=slope if with_gradient else None)
    assert res.success
    close(res.x, [1, 2, 3], 1e-3)
