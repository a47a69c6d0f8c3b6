"""The linear and quadratic programs of Netlib and of Maros and Meszaros, read from a folder."""

import pathlib

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_sum
from scipy import sparse

from ..peers.sparse import Form

FOLDER = pathlib.Path(__file__).parents[3] / "shared" / "data" / "programs"


def read(path):
    """The arguments of `minimize`, the same as the peers take it, and the known optimum."""
    d = dict(np.load(path))
    n, m = len(d["q"]), len(d["h"])
    (i, j), (row, column) = (d[k].reshape(-1, 2).T.astype(int) for k in ("P_at", "G_at"))

    def f(x):
        return d["q"] @ x + d["r"] + (jnp.sum(d["P"] * x[i] * x[j]) / 2 if len(i) else 0)

    def g(x):
        return segment_sum(d["G"] * x[column], row, m) - d["h"]

    box, equalities = {"lower": d["lower"], "upper": d["upper"]}, int(d["equalities"])
    posed = {"f": f, "g": g, "x0": np.zeros(n), "equality": np.arange(m) < equalities, **box}
    rows = sparse.csr_matrix((d["G"], (row, column)), (m, n))
    square = sparse.csr_matrix((d["P"] / 2, (i, j)), (n, n))
    return posed, Form(rows, d["h"], posed["equality"], d["q"], square, **box), float(d["best"])


def error(value, best):
    return abs(value - best) / max(abs(best), 1)
