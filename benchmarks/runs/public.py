"""The public linear and quadratic programs, in JAX's default mode, beside Clarabel."""

import warnings

import jax
import numpy as np

import jaxfp
from jaxfp import Status

from ..peers.sparse import clarabel_runs
from ..problems import public

ACCURACY = 1e-5


def measure(path):
    posed, form, best = public.read(path)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
        sol = jaxfp.minimize(**posed)
    jax.clear_caches()
    x = next(clarabel_runs(form))[1]
    return {
        "program": path.stem[3:],
        "status": Status(int(sol.status)).name,
        "iterations": int(sol.nit),
        "error": public.error(float(sol.fun), best),
        "Clarabel's error": public.error(float(posed["f"](x)), best),
    }


def run(quick, track):
    paths = sorted(public.FOLDER.glob("*.npz"))[:: 24 if quick else 1]
    rows = [measure(path) for path in track(paths, "public programs")]
    right = np.array([r["status"] == "SUCCESS" and r["error"] <= ACCURACY for r in rows], bool)
    decided = np.isin([r["status"] for r in rows], ["SUCCESS", "INFEASIBLE", "UNBOUNDED"])
    summary = {
        "programs": len(rows),
        "solved": int(right.sum()),
        "false": int((decided & ~right).sum()),
        "solved by Clarabel": sum(r["Clarabel's error"] <= ACCURACY for r in rows),
    }
    return {"Public programs": rows, "Public programs, in sum": [summary]}
