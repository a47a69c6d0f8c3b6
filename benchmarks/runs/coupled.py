"""The coupled families, and a portfolio with trading costs beside Clarabel."""

import jax
import numpy as np

import jaxfp

from ..peers.portfolio import clarabel
from ..problems import coupled
from ..problems.beam import beam
from ..timing import compiled_run

TRADING = {"none": {}, "a cost": {"cost": 0.02}, "a limit": {"turnover": 0.5}}


def measure(pose, data, **options):
    measured, sol = compiled_run(
        lambda *a: jaxfp.minimize(**pose(*a, **options)), *jax.device_put(data)
    )
    assert sol.success, sol
    jax.clear_caches()
    return {"iterations": int(sol.nit), "Hessian products": int(sol.nhev)} | measured, sol.fun


def portfolio_rows(n):
    data, rows = coupled.draw_portfolio(np.random.default_rng(0), n), []
    for name, options in TRADING.items():
        row, f = measure(coupled.traded if options else coupled.portfolio, data, **options)
        seconds, theirs = clarabel(*data, **options)
        assert abs(f - theirs) < 1e-6
        rows.append({"n": n, "on trades": name} | row)
        rows[-1] |= {
            "/ none": row["ms"] / rows[0]["ms"],
            "Clarabel / jaxfp": 1e3 * seconds / row["ms"],
        }
    return rows


def run(quick, track):
    few, families = slice(1 if quick else None), []
    for name, n, _ in track(coupled.CASES[few], "coupled"):
        draw, pose = coupled.FAMILIES[name]
        families.append(
            {"family": name, "n": n} | measure(pose, draw(np.random.default_rng(0), n))[0]
        )
    if not quick:
        row, f = measure(beam, ())
        families.append({"family": f"MBB beam, to {f:.3f}", "n": 1200} | row)
    sizes = track([100, 1000, 10_000][few], "portfolios")
    return {"Coupled": families, "Portfolios": [row for n in sizes for row in portfolio_rows(n)]}
