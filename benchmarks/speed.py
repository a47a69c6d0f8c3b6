"""Time against hand-derived solvers, the last release and Clarabel; and the table of targets."""

import itertools
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from . import coupled, release, separable
from .timing import warm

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
    times = [[warm(solver, *data, repeats=3, seconds=0.3) for solver in (ours, hand)] for _ in "ab"]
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
    rows, before = [], release.measured_at_release(cases)
    for i, ((name, n, seeds), now) in enumerate(zip(cases, release.measured(cases), strict=True)):
        row = {"family": name, "n": n, "solved": f"{now['solved']} of {seeds}"}
        row |= {
            "evaluations": now["evaluations"],
            "ms": 1e3 * now["warm"],
            "first call, s": now["first"],
        }
        if before:
            row |= {
                "faster": before[i]["warm"] / now["warm"],
                "sooner": before[i]["first"] / now["first"],
            }
        if name == "portfolio":
            peer = np.mean([clarabel_seconds(n, seed) for seed in range(seeds)])
            row["Clarabel / jaxfp"] = peer / now["warm"]
        rows.append(row)
    return rows


def targets(results, by_hand, small, joint):
    def row(work, target, measured, met):
        return {"work": work, "target": target, "measured": measured, "met": "yes" if met else "no"}

    average, worst = by_hand[-2:]
    for label in next(iter(results.values())):
        text = f"{average[label]:.1f}; {worst[label]:.1f}"
        met = average[label] <= 2 and worst[label] <= 5
        yield row(f"separable, {label}: time / by hand", "mean 2; worst 5", text, met)
    growth = max(
        r["iterations"] + 1 - s["evaluations"] for r, s in zip(by_hand, small, strict=False)
    )
    yield row(
        f"separable: iterations added since n = {FIRST_CALL_N:,}", "0", f"{growth:.0f}", growth <= 0
    )
    vectors = max(r["most vectors"] for r in by_hand[:-2])
    yield row("separable: vectors of memory", "25", f"{vectors:.1f}", vectors <= 25)

    portfolio = [r for r in joint if r["family"] == "portfolio"]
    lead = min(r["Clarabel / jaxfp"] for r in portfolio)
    yield row("portfolio: times faster than Clarabel", "3", f"{lead:.1f}", lead >= 3)
    if len(portfolio) > 1:
        growth = max(b["ms"] / a["ms"] for a, b in itertools.pairwise(portfolio))
        yield row("portfolio: time for 10 times the n", "15", f"{growth:.1f}", growth <= 15)
    missed = [r["family"] for r in joint if len(set(r["solved"].split(" of "))) > 1]
    yield row("coupled: every seed solved", "all", ", ".join(missed) or "all", not missed)
    if "faster" in joint[0]:
        timed = [r for r in joint if r["family"] != "truss"]
        families = itertools.groupby(timed, lambda r: r["family"])
        lead, least = (
            mean(mean(r["faster"] for r in rows) for _, rows in families),
            min(r["faster"] for r in timed),
        )
        text, met = f"{lead:.1f}; {least:.2f}", lead >= 4 and least >= 1 / 1.5
        yield row("coupled: times faster than the release", "mean 4; worst 0.67", text, met)
        for kind, rows in (("separable", small), ("coupled", joint)):
            lead, least = (summary(r["sooner"] for r in rows) for summary in (mean, min))
            yield row(
                f"first call, {kind}: times sooner, mean; worst",
                "3",
                f"{lead:.1f}; {least:.1f}",
                least >= 3,
            )


def run(quick, track):
    names = list(separable.FAMILIES)[: 2 if quick else None]
    settings = {"n = 1e5": ((10**5,), "float64")} if quick else SETTINGS
    results = {
        name: {label: against_hand(separable.FAMILIES[name], *s) for label, s in settings.items()}
        for name in track(names, "separable")
    }
    by_hand = separable_table(results)
    small = release_table([(name, FIRST_CALL_N, 1) for name in names])
    joint = release_table(COUPLED[:1] if quick else COUPLED)
    return {
        "Separable: time over a hand-derived solver's": by_hand,
        "Separable: against the release": small,
        "Coupled: against the release": joint,
        "Targets": list(targets(results, by_hand, small, joint)),
    }
