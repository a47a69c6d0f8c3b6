"""Time against hand-derived solvers, the last release and Clarabel; and the table of targets."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..problems import coupled, separable
from ..timing import warm
from . import release

# label: the shape of the data, and its dtype.
SETTINGS = {
    "n = 1e6": ((10**6,), "float64"),
    "float32": ((10**6,), "float32"),
    "1,000 x 1,000": ((1000, 1000), "float64"),
    "10,000 x 16": ((10_000, 16), "float64"),
}
# family, n, seeds
COUPLED = [
    *(("portfolio", n, 3) for n in (500, 5000)),
    ("portfolio", 50_000, 1),
    ("mixture", 200, 20),
    ("coverage", 10_000, 3),
    ("coverage", 250_000, 1),
    ("carry-over", 1040, 10),
    *(("D-optimal", n, 3) for n in (1000, 10_000)),
    *(("posynomial", n, 20) for n in (40, 200)),
    ("truss", 136, 20),
]
SEVERAL = [(name, n, 1) for name in ("many variances", "raking") for n in (2000, 20_000)]
LAYERS = [(f"{name} layer", 500, 1) for name in ("projection", "entropy")]
FIRST_CALL_N = 10_000
mean = statistics.geometric_mean


def against_hand(family, shape, dtype):
    data = [jnp.asarray(a, dtype) for a in family.draw(np.random.default_rng(0), shape)]
    wrap = jax.vmap if len(shape) > 1 else lambda f: f
    solvers = (lambda *a: jaxfp.minimize(**family.pose(*a)), family.by_hand)
    ours, hand = (jax.jit(wrap(solver)).lower(*data).compile() for solver in solvers)
    sol = ours(*data)
    # Bisection cannot split a jump, so a few variables of a small problem may differ.
    agrees = np.mean(np.abs(sol.x - hand(*data)) <= 1e-2 * np.mean(sol.x)) > 0.999
    assert sol.success.all() and agrees, sol
    times = [[warm(solver, *data, repeats=4, seconds=0.5) for solver in (ours, hand)] for _ in "ab"]
    seconds, by_hand = np.min(times, axis=0)
    vectors = ours.memory_analysis().temp_size_in_bytes / sol.x.nbytes
    jax.clear_caches()
    return {
        "ms": 1e3 * seconds,
        "ratio": seconds / by_hand,
        "nit": int(sol.nit.max()),
        "vectors": vectors,
    }


def separable_table(results):
    rows = []
    for name, by_setting in results.items():
        main, *_ = by_setting.values()
        row = {"family": name, "ms": main["ms"], "iterations": main["nit"]}
        row |= {label: result["ratio"] for label, result in by_setting.items()}
        row |= {"vectors": main["vectors"]}
        rows.append(row | {"most vectors": max(r["vectors"] for r in by_setting.values())})
    for title, summary in (("geometric mean", mean), ("worst", max)):
        rows.append(
            {"family": title} | {k: summary(r[k] for r in rows[: len(results)]) for k in by_setting}
        )
    return rows


def clarabel_seconds(n, seed):
    """Its own solve time, with the factor exposures as variables so that the problem is sparse."""
    import clarabel
    from scipy import sparse

    factors, own, returns = coupled.draw_portfolio(np.random.default_rng(seed), n)
    k, eye = factors.shape[1], sparse.identity(n)
    rows = [[factors.T, -sparse.identity(k)], [np.ones((1, n)), None], [-eye, None], [eye, None]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = (
        sparse.diags(10 * np.r_[own, np.ones(k)], format="csc"),
        np.r_[-returns, np.zeros(k)],
        sparse.bmat(
            [[a if a is None else sparse.coo_matrix(a) for a in row] for row in rows], "csc"
        ),
        np.r_[np.zeros(k), 1, np.zeros(n), np.full(n, 20 / n)],
        [clarabel.ZeroConeT(k + 1), clarabel.NonnegativeConeT(2 * n)],
    )
    solutions = [clarabel.DefaultSolver(*problem, settings).solve() for _ in range(3)]
    assert str(solutions[0].status) == "Solved"
    return min(solution.solve_time for solution in solutions)


def release_table(cases):
    rows = []
    for (name, n, seeds), (now, before) in zip(
        cases, release.now_and_at_release(cases), strict=True
    ):
        row = {"family": name, "n": n, "solved": f"{now['solved']} of {seeds}"}
        row |= {"evaluations": now["evaluations"], "ms": 1e3 * now["warm"]}
        row |= {"first call, s": now["first"], "kernels": now["kernels"]}
        if before:
            row |= {"kernels at the release": before["kernels"]}
            row |= {
                "faster": before["warm"] / now["warm"],
                "sooner": before["first"] / now["first"],
            }
        if name == "portfolio":
            peer = np.mean([clarabel_seconds(n, seed) for seed in range(seeds)])
            row["Clarabel / jaxfp"] = peer / now["warm"]
        rows.append(row)
    return rows


def targets(by_hand, labels, against_release):
    def row(work, target, measured, met):
        return {"work": work, "target": target, "measured": measured, "met": "yes" if met else "no"}

    for data, table in by_hand.items():
        average, worst = table[-2:]
        for label in (label for label in labels if label in average):
            text = f"{average[label]:.2f}; {worst[label]:.2f}"
            met = average[label] <= 2 and worst[label] <= 5
            yield row(f"{data}, {label}: time / by hand", "mean 2; worst 5", text, met)
    vectors = max(r["vectors"] for r in by_hand["separable"][:-2])
    yield row("separable: vectors of memory", "10", f"{vectors:.1f}", vectors <= 10)
    for kind, rows in against_release.items():
        if "faster" in rows[0]:
            for column, target in (("faster", 1), ("sooner", 2)):
                lead, least = (summary(r[column] for r in rows) for summary in (mean, min))
                work, text = f"{kind}: {column} than the release", f"{lead:.2f}; {least:.2f}"
                yield row(work, f"worst {target}", text, least >= target)


def run(quick, track):
    few = slice(1 if quick else None)
    settings = {"n = 1e5": ((10**5,), "float64")} if quick else SETTINGS

    def timed(families, settings):
        return separable_table(
            {
                name: {label: against_hand(family, *s) for label, s in settings.items()}
                for name, family in track(list(families.items())[few], "separable")
            }
        )

    by_hand = {
        "separable": timed(separable.FAMILIES, settings),
        "sorted, heavy-tailed": timed(separable.HEAVY_TAILED, dict(list(settings.items())[:1])),
    }
    against_release = {
        "one row": release_table([(name, FIRST_CALL_N, 1) for name in separable.FAMILIES][few]),
        "several rows": release_table(SEVERAL[few]),
        "value and gradient": release_table(LAYERS[few]),
    }
    return {
        **{f"Time over a hand-derived solver's: {data}": rows for data, rows in by_hand.items()},
        **{f"Against the release: {kind}": rows for kind, rows in against_release.items()},
        "Against the release: coupled": release_table(COUPLED[few]),
        "Targets": list(targets(by_hand, settings, against_release)),
    }
