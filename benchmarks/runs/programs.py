"""Storage, control, networks and transport beside Clarabel; long chains; and warm starts."""

import jax
import numpy as np
from scipy import sparse

import jaxfp

from ..peers.sparse import clarabel_runs
from ..problems import programs
from ..timing import compiled_run, once

LANES, SMALL, LARGE, CHAINS = 128, 150, 12_000, (10**4, 10**5, 10**6)
HOURS, DAYS = 48, 7


def measure(name, n, lanes, peer=True):
    rng = np.random.default_rng(0)
    family = programs.FAMILIES[name](rng, n)
    data = np.array([family.draw(rng) for _ in range(lanes)])

    def solve(a):
        return jaxfp.minimize(**family.pose(a))

    both = (jax.vmap(solve), data) if lanes > 1 else (solve, data[0])
    timed, sol = compiled_run(both[0], jax.device_put(both[1]))
    jax.clear_caches()
    row = {"family": name, "n": n, "solved": float(np.mean(sol.success))}
    row |= {"iterations": float(np.mean(sol.nit))} | timed
    if not peer:
        return row
    # By its own clock, and the quicker of two runs.
    runs = [[next(clarabel_runs(family.form(a))) for a in data] for _ in range(2)]
    posed = family.pose(data[0])
    theirs = posed["f"](runs[0][0][1][: posed["x0"].size].reshape(posed["x0"].shape))
    seconds = min(sum(seconds for seconds, _ in run) for run in runs)
    gap = abs(float(np.ravel(sol.fun)[0] / theirs) - 1)
    return row | {"Clarabel / jaxfp": 1e3 * seconds / row["ms"], "gap in f": gap}


def rolling_horizon():
    """A battery is planned again each hour, on a forecast that has changed by 1%."""
    import osqp

    rng = np.random.default_rng(0)
    family, prices = programs.battery(rng, 3 * HOURS), programs.prices(rng, HOURS + 24 * DAYS)
    windows = np.lib.stride_tricks.sliding_window_view(prices, HOURS)
    windows = windows * rng.normal(1, 0.01, windows.shape)

    def shifted(a):
        return jax.numpy.concatenate([a[..., 1:], a[..., -1:]], -1)

    def plan(warm, last, price):
        def g(x):  # from the level that the last plan reached
            return posed["g"](x).at[0].add(programs.CAPACITY / 2 - last.x[2, 0])

        posed = family.pose(price)
        start = jaxfp.Solution(
            **vars(last) | {k: shifted(vars(last)[k]) for k in ("x", "multiplier")}
        )
        sol = jaxfp.minimize(**posed | {"g": g} | ({"x0": start} if warm else {}))
        return sol, sol

    first, rows = jaxfp.minimize(**family.pose(windows[0])), []
    for warm in (False, True):
        timed, sols = compiled_run(
            lambda a, warm=warm: jax.lax.scan(lambda *b: plan(warm, *b), first, a)[1], windows[1:]
        )
        work = {"solved": float(sols.success.mean()), "iterations": float(sols.nit.mean())}
        rows.append(
            {"solver": "jaxfp", "warm": str(warm), "ms": timed["ms"] / len(sols.nit)} | work
        )

    form, levels = family.form(windows[0]), np.append(first.x[2, 0], sols.x[:-1, 2, 0])
    matrix = sparse.csc_matrix(sparse.vstack([form.rows, sparse.identity(3 * HOURS)]))
    for warm in (False, True):
        solver, runs = osqp.OSQP(), []
        settings = {"eps_abs": 1e-6, "eps_rel": 1e-6, "polishing": True, "max_iter": 10**5}
        limits = np.r_[form.limit, np.zeros(3 * HOURS)], np.r_[form.limit, form.upper]
        square = sparse.csc_matrix(sparse.diags(2 * form.square))
        solver.setup(
            square, form.cost, matrix, *limits, warm_starting=warm, verbose=False, **settings
        )
        end = solver.solve()
        for price, level in zip(windows[1:], levels, strict=True):
            limits[0][0] = limits[1][0] = level
            solver.update(q=family.form(price).cost, l=limits[0], u=limits[1])
            if warm:
                solver.warm_start(
                    *(np.ravel(shifted(a.reshape(-1, HOURS))) for a in (end.x, end.y))
                )
            end = once(solver.solve)[1]
            runs.append((1e3 * end.info.run_time, end.info.status == "solved", end.info.iter))
        means = dict(zip(("ms", "solved", "iterations"), np.mean(runs, 0), strict=True))
        rows.append({"solver": "OSQP", "warm": str(warm)} | means)
    return rows


def run(quick, track):
    names = list(programs.FAMILIES)[: 1 if quick else None]
    tables = {"Batches of programs": [measure(a, SMALL, LANES) for a in track(names, "batches")]}
    if quick:
        return tables
    return tables | {
        "Large programs": [measure(name, LARGE, 1) for name in track(names, "large programs")],
        "Chains": [measure("battery", n, 1, peer=False) for n in track(CHAINS, "chains")],
        "Rolling horizon": rolling_horizon(),
    }
