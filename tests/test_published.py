"""Problems with published answers, solved with default settings."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfp
from jaxfp import problems

from .common import close, one_in, shared_table, solved


def test_the_papers_cantilever():
    sol = problems.Cantilever().solve()
    solved(sol, [0.417214, 0.165572], rtol=3e-6)
    close(sol.fun, 220.3143)


def test_svanbergs_cantilever():
    c = jnp.array([61.0, 37, 19, 7, 1])
    f, g = lambda x: 0.0624 * x.sum(), lambda x: jnp.sum(c / x**3) - 1
    sol = jaxfp.minimize(f, g, jnp.full(5, 5.0), lower=0.01, upper=100)
    solved(sol, [6.016, 5.309, 4.494, 3.502, 2.153], rtol=3e-4)
    close(sol.fun, 1.339956)


def test_survey_of_mental_health_organizations():
    from examples.survey import SURVEY

    solved(SURVEY.solve(), [30.605403, 9.728474, 19.989127, 4.499121, 13.711619, 40.340301])


def test_507_strata_in_a_box():
    data, answers = map(shared_table, ["stratallo_pop507.csv", "stratallo_pop507_answers.csv"])
    sol = problems.Sampling(data["N"], data["S"], 288239, least=np.ceil(0.3 * data["N"])).solve()
    solved(sol, answers["box_half"])
    assert (sol.at_lower.sum(), sol.at_upper.sum()) == (146, 318)


def test_507_strata_with_costs():
    data, answers = map(shared_table, ["stratallo_pop507.csv", "stratallo_pop507_answers.csv"])
    cost = data["unit_cost"]
    sol = problems.Sampling(
        data["N"], data["S"], 0.11 * cost @ data["N"], cost=cost, least=1e-6
    ).solve()
    assert sol.success
    close(sol.x, answers["cost_11pct"], atol=1e-7)


def test_economic_dispatch_with_losses_agrees_with_slsqp():
    units = shared_table("edc2_units.csv")
    losses = 1e-5 * np.stack([units[f"B{i}"] for i in range(1, 16)])

    def f(p):
        return ((units["quad"] * p + units["lin"]) * p).sum()

    def g(p):
        return 1980 + p @ losses @ p - p.sum()

    low, high = units["pmin"], units["pmax"]
    sol = jaxfp.minimize(f, g, low, lower=low, upper=high)
    constraint = {"type": "ineq", "fun": lambda p: -g(p)}
    peer = scipy.optimize.minimize(
        f, low, bounds=np.c_[low, high], constraints=constraint, tol=1e-12
    )
    assert sol.success
    close(sol.fun, peer.fun, 1e-7)


FAR = 100.0  # for variables that the collection leaves unbounded
# number: f, g, equality, start, lower, upper, least f. From Hock and Schittkowski,
# "Test Examples for Nonlinear Programming Codes" (1981).
HOCK_SCHITTKOWSKI = {
    6: (lambda a, b: (1 - a) ** 2, lambda a, b: 10 * (b - a**2), True, [-1.2, 1], -FAR, FAR, 0),
    7: (
        lambda a, b: jnp.log1p(a**2) - b,
        lambda a, b: (1 + a**2) ** 2 + b**2 - 4,
        True,
        [2, 2],
        -FAR,
        FAR,
        -(3**0.5),
    ),
    10: (
        lambda a, b: a - b,
        lambda a, b: 3 * a**2 - 2 * a * b + b**2 - 1,
        False,
        [-10, 10],
        -FAR,
        FAR,
        -1,
    ),
    11: (
        lambda a, b: (a - 5) ** 2 + b**2 - 25,
        lambda a, b: a**2 - b,
        False,
        [4.9, 0.1],
        -FAR,
        FAR,
        -8.498464223,
    ),
    12: (
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        lambda a, b: 4 * a**2 + b**2 - 25,
        False,
        [0, 0],
        -FAR,
        FAR,
        -30,
    ),
    21: (
        lambda a, b: 0.01 * a**2 + b**2 - 100,
        lambda a, b: 10 + b - 10 * a,
        False,
        [-1, -1],
        [2, -50],
        50,
        -99.96,
    ),
    26: (
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: (1 + b**2) * a + c**4 - 3,
        True,
        [-2.6, 2, 2],
        -FAR,
        FAR,
        0,
    ),
    27: (
        lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2,
        lambda a, b, c: a + c**2 + 1,
        True,
        [2, 2, 2],
        -FAR,
        FAR,
        0.04,
    ),
    28: (
        lambda a, b, c: (a + b) ** 2 + (b + c) ** 2,
        lambda a, b, c: a + 2 * b + 3 * c - 1,
        True,
        [-4, 1, 1],
        -FAR,
        FAR,
        0,
    ),
    29: (
        lambda a, b, c: -a * b * c,
        lambda a, b, c: a**2 + 2 * b**2 + 4 * c**2 - 48,
        False,
        [1, 1, 1],
        -FAR,
        FAR,
        -16 * 2**0.5,
    ),
    30: (
        lambda a, b, c: a**2 + b**2 + c**2,
        lambda a, b, c: 1 - a**2 - b**2,
        False,
        [1, 1, 1],
        [1, -10, -10],
        10,
        1,
    ),
    31: (
        lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2,
        lambda a, b, c: 1 - a * b,
        False,
        [1, 1, 1],
        [-10, 1, -10],
        [10, 10, 1],
        6,
    ),
    35: (
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c),
        lambda a, b, c: a + b + 2 * c - 3,
        False,
        [0.5] * 3,
        0,
        np.inf,
        1 / 9,
    ),
    36: (
        lambda a, b, c: -a * b * c,
        lambda a, b, c: a + 2 * b + 2 * c - 72,
        False,
        [10] * 3,
        0,
        [20, 11, 42],
        -3300,
    ),
    41: (
        lambda a, b, c, d: 2 - a * b * c,
        lambda a, b, c, d: a + 2 * b + 2 * c - d,
        True,
        [2] * 4,
        0,
        [1, 1, 1, 2],
        52 / 27,
    ),
    60: (
        lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: a * (1 + b**2) + c**4 - 4 - 3 * 2**0.5,
        True,
        [2] * 3,
        -10,
        10,
        0.03256820025,
    ),
    64: (
        lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c,
        lambda a, b, c: 4 / a + 32 / b + 120 / c - 1,
        False,
        [1] * 3,
        1e-5,
        np.inf,
        6299.842428,
    ),
    65: (
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: a**2 + b**2 + c**2 - 48,
        False,
        [-5, 5, 0],
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
        0.9535288567,
    ),
}


@pytest.mark.parametrize("number", one_in(6, HOCK_SCHITTKOWSKI))
def test_hock_schittkowski(number):
    f, g, equality, x0, lower, upper, least = HOCK_SCHITTKOWSKI[number]
    sol = jaxfp.minimize(
        lambda x: f(*x), lambda x: g(*x), x0, lower=lower, upper=upper, equality=equality
    )
    assert sol.success, sol
    close(sol.fun, least, 1e-7, atol=1e-9)
