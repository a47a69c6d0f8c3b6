"""Separable families, beside solvers derived by hand."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from ..problems import separable
from ..timing import warm

# label: the shape of the data, and its dtype.
SETTINGS = {
    "n = 1e6": ((10**6,), "float64"),
    "float32": ((10**6,), "float32"),
    "1,000 x 1,000": ((1000, 1000), "float64"),
    "10,000 x 16": ((10_000, 16), "float64"),
}
mean = statistics.geometric_mean


def against_hand(family, shape, dtype):
    data = [jnp.asarray(a, dtype) for a in family.draw(np.random.default_rng(0), shape)]
    wrap = jax.vmap if len(shape) > 1 else lambda f: f
    solvers = (lambda *a: jaxfp.minimize(**family.pose(*a), dtype=dtype), family.by_hand)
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
    return {f"Time over a hand-derived solver's: {data}": rows for data, rows in by_hand.items()}
