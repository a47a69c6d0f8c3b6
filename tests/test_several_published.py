"""Published problems with several constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfp
from jaxfp import problems

from .common import close, quietly, shared_table

# Valliant, Dever and Kreuter's business survey: revenue, staff and two shares.
SIZE = np.array([6221.0, 11738, 4333, 22809, 5467])
COST = np.array([120.0, 80, 80, 90, 150])
SHARES = np.array([[0.8, 0.2, 0.5, 0.3, 0.9], [0.06, 0.03, 0.03, 0.21, 0.77]])
MEAN = np.vstack([[85, 11, 23, 17, 126], [511, 21, 70, 32, 157], SHARES])
DEVIATION = np.vstack(
    [
        [170, 8.8, 23, 25.5, 315],
        [255.5, 5.25, 35, 32, 471],
        np.sqrt(SHARES * (1 - SHARES) * SIZE / (SIZE - 1)),
    ]
)
BEST, SAMPLE, LIMITS = 0.0021705236, [413, 318, 124, 1397, 596], np.array([0.05, 0.03, 0.03])


def test_business_survey():
    def squared_cv(x):
        return jnp.sum(SIZE * (SIZE / x - 1) * DEVIATION**2, axis=1) / (MEAN @ SIZE) ** 2

    def solve(budget):
        def g(x):
            return {"cost": COST @ x - budget, "cv": squared_cv(x)[1:] - LIMITS**2}

        return jaxfp.minimize(lambda x: squared_cv(x)[0], g, SIZE / 2, lower=100, upper=SIZE)

    sol = solve(300_000.0)
    close(sol.fun, BEST)
    close(np.round(sol.x), SAMPLE)
    sol = quietly(solve, 250_000.0)
    assert sol.status == jaxfp.Status.INFEASIBLE and "g['cost'], g['cv'][" in sol.message


@pytest.mark.slow
def test_the_cheapest_sample_for_that_precision_is_the_same():
    limits = np.append(BEST**0.5, LIMITS)
    model = problems.MultivariateSampling(SIZE, MEAN.T, DEVIATION.T, limits, cost=COST, least=100)
    sol = model.solve()
    close(sol.fun, 300_000)
    close(np.round(sol.x), SAMPLE)
    whole = model.round(sol.x)
    assert (model.achieved(whole) <= limits).all() and (abs(whole - sol.x) < 1).all()


@pytest.mark.slow
def test_swiss_municipalities_by_region():
    table = shared_table("swiss_strata.csv")
    mean, deviation = (np.stack([table[f"{a}{k}"] for k in "1234"], 1) for a in "MS")
    domains = table["region"] == np.unique(table["region"])[:, None]
    model = problems.MultivariateSampling(table["N"], mean, deviation, 0.01, domains=domains)
    sol = model.solve()
    assert sol.success and sol.multiplier.shape == (len(domains), 4)
    assert (sol.multiplier > 0).any() and (sol.multiplier == 0).any()

    # The dual function at the multipliers, in closed form, is a lower bound on any sample's cost.
    allowed = (0.01 * (domains @ (table["N"][:, None] * mean))) ** 2
    pull = (domains.T @ (sol.multiplier / allowed) * (table["N"][:, None] * deviation) ** 2).sum(1)
    x = np.clip(np.sqrt(pull), model.lower, model.upper)
    close(sol.fun, np.sum(x + pull * (1 / x - 1 / table["N"])) - sol.multiplier.sum(), 1e-8)

    whole = jax.jit(model.round)(sol.x)
    assert (model.achieved(whole) <= 0.01).all()
    assert sol.fun <= whole.sum() < np.ceil(sol.x).sum()


@pytest.mark.slow
def test_kaltons_table():
    counts = np.array([[20.0, 40, 40], [50, 140, 310], [100, 50, 50], [30, 100, 70]])
    ratios = [1.81, 1.48, 1.99, 1.08, 0.75, 1.26, 2.2, 2, 2.2, 1.83, 1.5, 2]
    by_row, by_column = np.array([175.0, 550, 430, 345]), np.array([365.0, 415, 720])

    def solve(scale):
        return jaxfp.minimize(
            lambda x: jnp.sum(counts * (x - 1) ** 2) / 2,
            lambda x: (
                (counts * x).sum(1) - scale * by_row,
                (counts * x).sum(0) - scale * by_column,
            ),
            jnp.ones((4, 3)),
            lower=0.5,
            upper=2.2,
            equality=True,
        )

    sol = solve(1.0)
    close(sol.fun, 236.43301)
    close(sol.x.ravel(), ratios, 0, 0.006)
    # x is piecewise linear in the totals, so a difference is exact, redundant row and all.
    close(jax.jacrev(lambda s: solve(s).x)(1.0), (solve(1.001).x - sol.x) / 0.001, 0, 1e-6)

    margins = np.hstack([np.kron(np.eye(4), np.ones((3, 1))), np.kron(np.ones((4, 1)), np.eye(3))])
    model = problems.Calibration(
        counts.ravel(), margins, np.r_[by_row, by_column], distance="linear", least=0.5, most=2.2
    )
    close(model.solve().x, (counts * sol.x).ravel())


@pytest.mark.slow
def test_californian_schools():
    table = shared_table("apiclus1.csv")
    d, totals = table["pw"], np.array([6194.0, 755, 1018, 5122])
    auxiliary = np.stack([np.ones(len(d)), table["high"], table["middle"], table["sch_wide"]], 1)
    sol = problems.Calibration(d, auxiliary, totals).solve()
    close(sol.fun, 140.64685)
    close(sol.x @ table["api00"] / 6194, 641.23, 1e-5)
    # Linear calibration is the regression estimator.
    shift = np.linalg.solve(auxiliary.T * d @ auxiliary, totals - d @ auxiliary)
    sol = problems.Calibration(d, auxiliary, totals, distance="linear").solve()
    close(sol.x, d * (1 + auxiliary @ shift))


@pytest.mark.parametrize("curvature", ["exact", pytest.param("secant", marks=pytest.mark.slow)])
def test_ten_bar_truss(curvature):
    loads = np.zeros((6, 2))
    loads[[2, 4], 1] = -100
    truss = problems.Truss.grid(2, 1, loads)
    truss = problems.Truss(360 * truss.nodes, truss.bars, truss.supports, loads, 1e4, 0.1)
    model = problems.StressLimitedTruss(truss, 25.0, [jnp.inf, 2.0], 0.1)
    sol = model.solve(method=jaxfp.Adaptive(curvature))
    assert sol.success and min(abs(sol.fun - 5060.85), abs(sol.fun - 5076.67)) < 0.01


def test_a_linear_programme_agrees_with_highs():
    rng = np.random.default_rng(0)
    value, use = rng.uniform(1, 2, 300), rng.uniform(0, 1, (8, 300))
    best = scipy.optimize.linprog(-value, use, np.full(8, 40.0), bounds=(0, 1))
    sol = jaxfp.minimize(lambda x: -value @ x, lambda x: use @ x - 40, jnp.zeros(300), upper=1)
    close(sol.x, best.x, 0, 1e-7)
    close(sol.multiplier, -best.ineqlin.marginals)


@pytest.mark.slow
def test_precision_limits_over_many_orders_of_magnitude():
    """Bethel's (1989) formula gives x from the multipliers, and the limits with one must bind."""
    rng, n, m = np.random.default_rng(0), 200, 10

    @jax.jit
    def solve(variance, cost, limit, x0):
        return jaxfp.minimize(lambda x: cost @ x, lambda x: variance @ (1 / x) - limit, x0)

    for _ in range(100):
        variance = 10 ** rng.uniform(-3, 3, (m, n)) * (rng.random((m, n)) < 0.3)
        variance[rng.integers(m, size=n), np.arange(n)] += 10 ** rng.uniform(-3, 3, n)
        cost, limit = 10 ** rng.uniform(-1, 1, n), variance.sum(1) * 10 ** rng.uniform(-2, 2, m)
        sol = solve(variance, cost, limit, 10 ** rng.uniform(-2, 3, n))
        assert sol.success
        x, mu = np.asarray(sol.x), np.asarray(sol.multiplier)
        close(x, np.sqrt(mu @ variance / cost))
        used = variance @ (1 / x) / limit
        close(np.where(mu > 0, used, np.maximum(used, 1)), 1)
