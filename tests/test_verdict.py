"""Inputs on which a small gap between slopes does not show an optimum, and kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jax.scipy.special import expit, logsumexp, xlogy

import jaxfp
from benchmarks.problems import marketing
from jaxfp import Status

from .common import close, quietly, slow, solved, within

BOTH = pytest.mark.parametrize(
    "method", [jaxfp.Adaptive(), slow(jaxfp.Adaptive("secant"))], ids=repr
)
F32 = np.float32


def fit(design, target, **options):
    x0 = jnp.full(design.shape[1], 1 / design.shape[1], design.dtype)
    return jaxfp.minimize(
        lambda x: jnp.mean((target - design @ x) ** 2), within(1), x0, equality=True, **options
    )


@pytest.mark.slow
def test_a_fit_to_series_with_a_common_level():
    design = F32([[999, 496, 1999], [1002, 499, 1998], [1004, 500, 2004], [1003, 495, 2002]])
    sol = fit(design, F32([1047, 1049, 1052, 1051]))
    assert sol.success
    close(sol.x, [0.95219, 0, 0.04781], 0, 2e-3)
    close(sol.fun, 0.1279, 2e-3)


@pytest.mark.slow
def test_panels_with_a_common_trend():
    rng = np.random.default_rng(0)
    trend = 1000 + rng.normal(size=(40, 40, 1)).cumsum(1) * 5
    design = F32(trend * rng.uniform(0.5, 2, (40, 1, 12)) + rng.normal(size=(40, 40, 12)))
    target = F32(design[..., :3].mean(2) + rng.normal(size=(40, 40)))
    sols = jax.vmap(fit)(design, target)
    assert sols.success.mean() >= 0.95
    for d, y, x, success in zip(design, target, sols.x, sols.success, strict=True):
        # On the simplex the residual is (y - d) x, whose least norm NNLS finds up to a factor.
        gaps = y[:, None].astype(float) - d
        best = scipy.optimize.nnls(np.vstack([gaps, np.ones(12)]), np.eye(41)[-1])[0]
        ours, least = (np.mean((gaps @ a / a.sum()) ** 2) for a in (np.asarray(x, float), best))
        assert not success or ours <= 1.002 * least


@pytest.mark.parametrize(("n", "curvature"), [slow(200, "exact"), slow(20, "secant")])
def test_a_common_level_that_leaves_few_digits(n, curvature):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2 * n, n))
    target = design @ rng.dirichlet(np.ones(n)) + 0.3 * rng.normal(size=2 * n)
    gaps = target[:, None] - design
    best = scipy.optimize.nnls(np.vstack([gaps, np.ones(n)]), np.eye(2 * n + 1)[-1])[0]
    for level in (1e7, 1e9, 1e10):
        sol = quietly(fit, design + level, target + level, method=jaxfp.Adaptive(curvature))
        assert sol.success or (curvature == "secant" and level > 1e7)
        ours, least = (np.mean((gaps @ a / a.sum()) ** 2) for a in (sol.x, best))
        assert not sol.success or ours <= (1 + 1e-5) * least


def _with_level(design, target, level, method):
    return fit(design + level, target + level, method=method)


def _with_penalty(design, target, level, method):
    def f(x):
        return jnp.mean((target - design @ x) ** 2) + (level * (x.sum() - 1)) ** 2

    x0 = jnp.full(design.shape[1], 1 / design.shape[1])
    return jaxfp.minimize(f, within(2), x0, method=method)


@pytest.mark.parametrize(
    ("posed", "n", "curvature", "count"),
    [
        (_with_level, 5, "exact", 100),
        slow(_with_level, 5, "secant", 16),
        slow(_with_penalty, 5, "exact", 16),
        slow(_with_penalty, 5, "secant", 16),
        slow(_with_penalty, 200, "exact", 3),
    ],
)
def test_steep_walls_hide_no_gain_along_the_floor(posed, n, curvature, count):
    solve = jax.jit(lambda *data: posed(*data, jaxfp.Adaptive(curvature)))
    rng = np.random.default_rng(5)
    for _ in range(count):
        design = rng.normal(size=(2 * n, n))
        target = design @ rng.dirichlet(np.ones(n)) + 0.3 * rng.normal(size=2 * n)
        gaps = target[:, None] - design
        best = scipy.optimize.nnls(np.vstack([gaps, np.ones(n)]), np.eye(2 * n + 1)[-1])[0]
        for level in (1e4, 1e6, 1e9, 1e11):
            sol = solve(design, target, level)
            assert sol.success or level > 1e4
            ours, least = (np.mean((gaps @ a / a.sum()) ** 2) for a in (sol.x, best))
            assert not sol.success or ours <= (1 + 1e-6) * least


@pytest.mark.parametrize(("n", "zeros"), [(200, 0.3), slow(200, 0), slow(30, 0.3)])
def test_a_fit_that_is_exact_but_for_its_last_digits(n, zeros):
    rng = np.random.default_rng(0)
    design, x = rng.normal(size=(2 * n, n)), rng.dirichlet(np.ones(n)) * (rng.random(n) >= zeros)
    x /= x.sum()
    for noise in (1e-7, 1e-9, 1e-11):
        sol = fit(design, design @ x + noise * rng.normal(size=2 * n))
        assert sol.success
        close(sol.x, x, 0, max(noise, 1e-9))


@pytest.mark.slow
def test_a_least_f_of_zero_on_a_flat_floor():
    """Hock and Schittkowski's problem 46."""

    def f(x):
        return (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6

    def g(x):
        first = x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 1
        return jnp.stack([first, x[1] + x[2] ** 4 * x[3] ** 2 - 2])

    x0 = np.array([0.5**0.5, 1.75, 0.5, 2, 2])
    sol = jaxfp.minimize(f, g, x0, lower=-np.inf, equality=True)
    assert sol.success
    close(sol.x, 1, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["exact", "secant"])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_least_f_of_zero_with_many_answers(curvature, slope):
    @jax.jit
    def solve(design, best):
        return jaxfp.minimize(
            lambda x: jnp.sum((design @ (x - best)) ** 2) + slope * (1 - x.sum()),
            within(1),
            jnp.full(6, 1 / 6),
            equality=not slope,
            method=jaxfp.Adaptive(curvature),
        )

    rng = np.random.default_rng(0)
    for _ in range(30):
        design, best = rng.normal(size=(3, 6)), rng.dirichlet(np.ones(6))
        sol = solve(design, best)
        assert sol.success
        close(design @ sol.x, design @ best, 0, 1e-7)


@pytest.mark.slow
def test_an_entropy_that_balances_within_the_last_digits_of_a_bound():
    def solve(logit):
        def f(x):
            return jnp.sum(xlogy(x, x) + xlogy(1 - x, 1 - x) - jnp.array([logit, 0, 1]) * x)

        return jaxfp.minimize(f, within(2), jnp.full(3, 0.5), upper=1)

    logits = np.arange(20.0, 41)
    sols = jax.vmap(solve)(logits)
    assert sols.success.all()
    close(sols.x, expit(np.c_[logits, 0 * logits, 1 + 0 * logits] - 0.5))


@pytest.mark.slow
def test_variables_that_run_far_hide_no_conflict_of_limits(float32):
    def solve(best):
        return jaxfp.minimize(
            lambda x: jnp.sum(x / best - jnp.log(x)),
            lambda x: jnp.stack([x[0] - x[1] - 1, 1.5 - (x[0] - x[1])]),
            jnp.ones(2),
            method=jaxfp.Adaptive("secant"),
        )

    sols = jax.lax.map(solve, jnp.geomspace(1e5, 1e7, 40))
    assert not sols.success.any()
    assert (sols.status == Status.INFEASIBLE).mean() > 0.5


@pytest.mark.slow
def test_a_row_whose_scale_overflows_is_still_violated():
    def solve(x0):
        f, g = lambda x: -x.sum(), lambda x: jnp.exp(x).sum() - 4
        return jaxfp.minimize(f, g, jnp.full(2, x0), method=jaxfp.Adaptive("secant"))

    sols = jax.vmap(solve)(jnp.array([700.0, 704, 707, 709]))
    assert sols.success[0]
    close(sols.x[sols.success], np.log(2))


@BOTH
@pytest.mark.parametrize(("dtype", "common"), [(F32, -3e4), (float, 1e12)])
def test_slopes_with_a_large_common_part(method, dtype, common):
    z = np.array([1, 0.75, 0.5, -1], dtype) + dtype(common)
    x0 = jnp.full(4, 0.25, dtype)
    sol = jaxfp.minimize(
        lambda x: jnp.sum((x - z) ** 2) / 2, within(1), x0, equality=True, method=method
    )
    assert sol.success
    close(sol.x, np.array([7, 4, 1, 0]) / 12, 0, 0.03)


@BOTH
def test_a_near_tie(method):
    sol = jaxfp.minimize(
        lambda x: F32([55, 40, 39.999]) @ x,
        within(200),
        F32([60, 70, 70]),
        lower=F32([20, 10, 10]),
        upper=F32([250, 200, 200]),
        equality=True,
        method=method,
    )
    solved(sol, [20, 10, 170], rtol=1e-4)


@BOTH
def test_a_slope_of_zero_on_a_bound_holds_nothing_there(method):
    def guarded_root(x):
        return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))

    def solve(f, budget, x0, **options):
        return jaxfp.minimize(f, within(budget), np.array(x0, float), method=method, **options)

    weights, c = np.array([3, 4]), np.array([1, 2, 5])
    for low in (0, 1):
        sol = solve(
            lambda x, low=low: -weights @ guarded_root(x - low),
            25 + 2 * low,
            [low, 25 + low],
            lower=low,
        )
        solved(sol, [9 + low, 16 + low], rtol=1e-3)
    sol = solve(lambda x: -jnp.sum(jnp.log(c + jax.nn.relu(x))), 3, [0, 0, 3])
    solved(sol, [2, 1, 0], rtol=1e-3)
    logs = np.log(np.array([[0.9, 0.1], [0.1, 0.9]]))
    sol = solve(lambda x: -jnp.sum(logsumexp(logs, b=x, axis=1)), 1, [1, 0], equality=True)
    solved(sol, [0.5, 0.5], rtol=1e-3)


@pytest.mark.slow
def test_values_and_derivatives_on_such_a_bound():
    def solve(low):
        def f(x):
            charge = jnp.where(x[2] > 0, 7.0, 0)
            return charge - jnp.sum(jnp.log(jnp.array([1, 2, 5]) + jax.nn.relu(x)))

        return jaxfp.minimize(f, within(3), jnp.ones(3), lower=low)

    close(solve(jnp.zeros(3)).fun, -np.log(45))
    close(jax.grad(lambda low: solve(low).fun)(jnp.zeros(3))[2], 1 / 3 - 1 / 5)


@BOTH
def test_a_start_where_g_has_no_slope(method):
    def f(x):
        return (x[0] - 3) ** 2 + (x[1] + 4) ** 2

    for g in (lambda x: x @ x - 1, lambda x: [x @ x - 1, x[0] - 5]):
        equality = [True, False] if isinstance(g(np.ones(2)), list) else True
        sol = jaxfp.minimize(f, g, jnp.zeros(2), lower=-10, equality=equality, method=method)
        solved(sol, [0.6, -0.8])


@pytest.mark.slow
def test_the_count_does_not_grow_with_n_on_a_stiff_curved_equality():
    def count(n):
        a, b, t = np.linspace(50, 0.02, n), np.linspace(1, 5000, n), np.arange(n) >= n // 2
        sol = jaxfp.minimize(
            lambda x: jnp.sum(a * (x - 2 * t + 1) ** 2),
            lambda x: 1 - x[0] + jnp.sum((b * (x - t) ** 2)[1:]),
            jnp.zeros(n),
            lower=None,
            equality=True,
        )
        assert sol.success
        return sol.nfev

    assert count(1000) <= count(4) + 2 <= 12


DESIGN = np.random.default_rng(0).normal(size=(8, 4))
PRICES = np.array([[0.0, 10, 30, 70], [0, 20, 45, 90], [0, 15, 55, 115]])
KINKS = {
    "norm": (
        lambda x: jnp.linalg.norm(DESIGN @ (x - np.array([0.1, 0.2, 0.3, 0.4]))),
        within(1),
        {"x0": np.full(4, 0.25), "equality": True},
        [0.1, 0.2, 0.3, 0.4],
    ),
    "abs": (
        lambda x: jnp.sum((x - np.array([1.0, -0.6, 0.2, -0.1])) ** 2),
        lambda x: jnp.sum(abs(x)) - 1,
        {"x0": np.full(4, 0.1), "lower": -5},
        [0.7, -0.3, 0, 0],
    ),
    "interp": (
        lambda x: jnp.sum(jax.vmap(jnp.interp, (0, None, 0))(x, jnp.arange(4.0), PRICES)),
        within(4.5),
        {"x0": np.full(3, 1.5), "upper": 3, "equality": True},
        [2, 1.5, 1],
    ),
}


@BOTH
@pytest.mark.parametrize("name", [slow(name) if name == "interp" else name for name in KINKS])
def test_a_kink_ends_soon_at_the_best_point(name, method):
    f, g, options, answer = KINKS[name]
    sol = quietly(jaxfp.minimize, f, g, method=method, **options)
    close(sol.x, answer, 0, 1e-4)
    assert sol.nit <= 100
    assert sol.success or (sol.status == Status.NONSMOOTH and "kink" in sol.message)


@BOTH
def test_a_start_on_a_pole_of_a_branching_problem(method):
    def f(x):
        return jnp.sum(abs(x))

    sol = jaxfp.minimize(
        f, lambda x: jnp.sum(np.array([1, 4, 9]) / (x - 2)) - 6, [2, 2, 5], lower=2, method=method
    )
    solved(sol, [3, 4, 5], 1)


def test_buying_and_selling_at_one_price_do_not_run_away_together():
    """Their sum alone matters. From a steep start, both grow while the other terms come down."""

    def solve(steep, far):
        return jaxfp.minimize(
            lambda x: -np.e * x[0] - 3 * x[1] + x[2] + jnp.exp(x[3]) - 2 * x[3],
            lambda x: jnp.exp(x[0]) + 3 * x[1] - x[2] - 2,
            jnp.array([steep, 1, 1, far], F32),
            method=jaxfp.Adaptive("secant"),
        )

    sol = jax.vmap(solve)(np.repeat([20, 40, 80], 3), np.tile([1, 30, 60], 3))
    assert sol.success.all() and sol.x.max() < 1e3
    close(sol.fun, np.full(9, -2 * np.log(2)), 0, 2e-4)


@pytest.mark.slow
def test_a_marketing_plan_with_thousands_of_saddles():
    posed = marketing.plan(*marketing.draw(np.random.default_rng(0), draws=1))
    sol = jaxfp.minimize(**posed)
    assert sol.success and sol.nit < 120
    # No vertex of the feasible set is better by the slopes.
    x, rows = sol.x.ravel(), ravel_pytree(sol.constraint)[0]
    parts = jax.tree.leaves(jax.jacrev(posed["g"])(sol.x))
    jacobian = np.vstack([a.reshape(-1, x.size) for a in parts])
    slopes = jax.grad(posed["f"])(sol.x).ravel()
    best = scipy.optimize.linprog(slopes, jacobian, jacobian @ x - rows)
    close(slopes @ x, best.fun)
