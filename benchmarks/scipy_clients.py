"""`scipy_method` as its users would call it: NumPy functions with gradients, default settings.

Each solver runs each problem in a process of its own, so that a first call compiles.
"""

import json
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

# Each peer has its tolerance tightened until it is this near the best f, as a careful user would.
ACCURACY = 1e-6
TOLERANCES = {"jaxfp": [None], "SLSQP": [None, 1e-9, 1e-12], "trust-constr": [None, 1e-12]}
SIZES = (10, 100, 1000, 10_000)
# A peer is stopped after so many seconds. Their dense matrices take longer than that to form
# at the largest size.
SECONDS, DENSE = 10.0, 1000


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


def attempt(family, n, solver, tol=None):
    """Seconds, evaluations, and f; which is infinite at a point that is not feasible."""
    fun, x0, bounds, rows = FAMILIES[family](np.random.default_rng(0), n)
    points, started = set(), time.perf_counter()

    def counted(x):
        points.add(hash(x.tobytes()))
        return fun(x)

    def watch(xk, *_):
        if time.perf_counter() > started + SECONDS:
            raise TimeoutError

    method, options = solver, {"maxiter": 2000}
    if solver == "jaxfp":
        import jaxfp

        method, options, watch, started = jaxfp.scipy_method, {}, None, time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            x = scipy.optimize.minimize(
                counted, x0, jac=True, bounds=bounds, constraints=rows, method=method, tol=tol,
                callback=watch, options=options,
            ).x  # fmt: skip
    except TimeoutError:
        return None
    seconds, c = time.perf_counter() - started, rows.A @ x if hasattr(rows, "A") else rows.fun(x)
    feasible = (np.maximum(rows.lb - c, c - rows.ub) <= ACCURACY * abs(rows.ub)).all()
    return seconds, len(points), fun(x)[0] if feasible else np.inf


def peer(family, n, solver, best):
    """The first attempt that is accurate, or why there is none."""
    for tol in TOLERANCES[solver]:
        if (result := attempt(family, n, solver, tol)) is None:
            return f"over {SECONDS:.0f} s"
        if result[2] <= best + ACCURACY * abs(best):
            return result
    return "inaccurate"


def measure(family, n):
    command = [sys.executable, "-m", __spec__.name, family, str(n)]
    first, later = json.loads(subprocess.check_output(command))
    row = {"family": family, "n": n, "evaluations": first[1], "first, s": first[0]}
    row["later, s"], counts = later[0], []
    for solver in ("SLSQP", "trust-constr") if n <= DENSE else ():
        result = peer(family, n, solver, first[2])
        if isinstance(result, str):
            row[f"{solver}, s"] = result
        else:
            row |= {f"{solver}, evaluations": result[1], f"{solver}, s": result[0]}
            counts.append(result[1])
    return row | ({"times fewer": min(counts) / first[1]} if counts else {})


def run(quick, track):
    cases = [("search", 100)] if quick else [(name, n) for name in FAMILIES for n in SIZES]
    rows = [measure(*case) for case in track(cases, "SciPy's minimize")]
    ratios = [row["times fewer"] for row in rows if "times fewer" in row]
    rows.append({"family": "geometric mean", "times fewer": statistics.geometric_mean(ratios)})
    return {"Through SciPy's minimize": rows}


if __name__ == "__main__":
    print(json.dumps([attempt(sys.argv[1], int(sys.argv[2]), "jaxfp") for _ in range(2)]))
