"""`scipy_method` as its users would call it: NumPy functions with gradients, default settings.

jaxfp runs each problem in a process of its own, so that its first call compiles.
"""

import json
import statistics
import subprocess
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxfp

# Each peer has its tolerance tightened until it is this near the best f, as a careful user would.
ACCURACY = 1e-6
TOLERANCES = {"SLSQP": [None, 1e-9, 1e-12], "trust-constr": [None, 1e-12]}
SIZES = (10, 100, 1000, 10_000)
# A solver is stopped after so many seconds. The peers hold dense matrices of n^2 numbers, and are
# not run beyond this n.
SECONDS, DENSE = 20.0, 1000
RATIOS = "times fewer, in all", "times fewer, until accurate"


def budget(weights, total, equal=False):
    return LinearConstraint(np.atleast_2d(weights), total if equal else -np.inf, total)


def search(rng, n):
    a, b = rng.uniform(0.1, 1, n), rng.uniform(0.1, 3, n)

    def f(x):
        return a @ np.exp(-b * x), -a * b * np.exp(-b * x)

    return f, np.full(n, 0.5), Bounds(0), budget(np.ones(n), n / 2)


def sampling(rng, n):
    a, cost = rng.lognormal(size=n), rng.uniform(1, 5, n)

    def f(x):
        return np.sum(a / x), -a / x**2

    return f, np.full(n, 10.0), Bounds(2, 100), budget(cost, 10 * cost.sum())


def least_cost(rng, n):
    cost, a = rng.uniform(1, 5, n), rng.lognormal(size=(3, n))
    limits = NonlinearConstraint(lambda x: a @ (1 / x), -np.inf, a.sum(1) / 10, lambda x: -a / x**2)
    return lambda x: (cost @ x, cost), np.full(n, 10.0), Bounds(2, 100), limits


def raking(rng, n):
    d, groups = rng.uniform(20, 200, n), np.vstack([np.ones(n), rng.random((3, n)) < 0.4])

    def f(x):
        return np.sum(x * np.log(x / d) - x + d), np.log(x / d)

    totals = groups @ (d * np.exp(rng.uniform(-0.3, 0.3, 4) @ groups))
    return f, d, Bounds(d / 3, 3 * d), budget(groups, totals, True)


def coverage(rng, n):
    worth = rng.lognormal(size=n)

    def spread(x):
        return np.convolve(x, [0.2, 1, 0.2], "same")

    def f(x):
        missed = worth * np.exp(-spread(x))
        return missed.sum(), -spread(missed)

    return f, np.full(n, 0.5), Bounds(0), budget(np.ones(n), n / 2)


def portfolio(rng, n):
    factors = np.c_[0.15 + 0.1 * rng.normal(size=n), 0.04 * rng.normal(size=(n, 19))]
    own, mean = rng.uniform(0.01, 0.1, n), 0.06 + 0.03 * rng.normal(size=n)

    def f(x):
        risk = factors @ (x @ factors) + own * x
        return 5 * x @ risk - mean @ x, 10 * risk - mean

    return f, np.full(n, 1 / n), Bounds(0, 20 / n), budget(np.ones(n), 1, True)


FAMILIES = {
    f.__name__.replace("_", " "): f
    for f in (search, sampling, least_cost, raking, coverage, portfolio)
}


class Attempt(NamedTuple):
    seconds: float
    values: list  # f at each point evaluated, or infinity where that is not feasible
    end: float  # likewise, at the answer

    def until(self, goal):
        """The evaluations up to the first that is good enough."""
        return next((i for i, f in enumerate(self.values, 1) if f <= goal), len(self.values))


def attempt(family, n, solver, tol=None):
    """None if the time ran out."""
    fun, x0, bounds, rows = FAMILIES[family](np.random.default_rng(0), n)
    method, options, points = solver, {"maxiter": 2000}, {}

    def counted(x):
        if time.perf_counter() > started + SECONDS:
            raise TimeoutError
        points[x.tobytes()] = x.copy()
        return fun(x)

    def value(x):
        c = rows.A @ x if hasattr(rows, "A") else rows.fun(x)
        inside = np.allclose(x, np.clip(x, bounds.lb, bounds.ub), ACCURACY, ACCURACY * x0.min())
        met = (np.maximum(rows.lb - c, c - rows.ub) <= ACCURACY * abs(rows.ub)).all()
        return float(fun(x)[0]) if inside and met else np.inf

    if solver == "jaxfp":
        method, options = jaxfp.scipy_method, {}
    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        try:
            result = scipy.optimize.minimize(
                counted, x0, jac=True, bounds=bounds, constraints=rows, method=method, tol=tol,
                options=options,
            )  # fmt: skip
        except TimeoutError:
            return None
        seconds = time.perf_counter() - started
        assert result.success or solver != "jaxfp", result
        return Attempt(seconds, [value(x) for x in points.values()], value(result.x))


def peer(family, n, solver, goal):
    """The first attempt that is accurate, or why there is none."""
    for tol in TOLERANCES[solver]:
        if (result := attempt(family, n, solver, tol)) is None:
            return f"over {SECONDS:.0f}"
        if result.end <= goal:
            return result
    return "inaccurate"


def measure(family, n):
    command = [sys.executable, "-m", __spec__.name, family, str(n)]
    first, later = (Attempt(*a) for a in json.loads(subprocess.check_output(command)))
    goal = first.end + ACCURACY * abs(first.end)
    peers = {s: peer(family, n, s, goal) for s in ("SLSQP", "trust-constr") if n <= DENSE}
    times = {"first call, s": first.seconds, "later, s": later.seconds}
    times |= {f"{name}, s": getattr(result, "seconds", result) for name, result in peers.items()}

    done = {name: result for name, result in peers.items() if isinstance(result, Attempt)}
    counts = {
        name: f"{len(result.values)} ({result.until(goal)})"
        for name, result in ({"jaxfp": first} | done).items()
    }
    if done:
        counts[RATIOS[0]] = min(len(a.values) for a in done.values()) / len(first.values)
        counts[RATIOS[1]] = min(a.until(goal) for a in done.values()) / first.until(goal)
    return {"family": family, "n": n} | times | counts


def run(quick, track):
    cases = [("search", 100)] if quick else [(name, n) for name in FAMILIES for n in SIZES]
    rows = [measure(*case) for case in track(cases, "SciPy's minimize")]
    means = {k: statistics.geometric_mean(row[k] for row in rows if k in row) for k in RATIOS}
    return {"Through SciPy's minimize": [*rows, {"family": "geometric mean"} | means]}


if __name__ == "__main__":
    print(json.dumps([attempt(sys.argv[1], int(sys.argv[2]), "jaxfp") for _ in range(2)]))
