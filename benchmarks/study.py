"""A scaling study of your own f and g, on whichever device JAX finds."""

import jax

import jaxfp

from . import figures
from .timing import compiled_run


def study(pose, sizes, batches=(), *, path="study.png"):
    """Time and memory against n, and against the batch size at the first n.

    `pose(key, n)` returns the arguments of `jaxfp.minimize` as a dict. It is traced, so whatever
    it draws from the key is part of the time. Returns the tables, and draws them at `path`.
    """

    def row(n, keys):
        def solve(key):
            return jaxfp.minimize(**pose(key, n))

        measured, sol = compiled_run(jax.vmap(solve) if keys.ndim else solve, keys)
        work = {"solved": float(sol.success.mean()), "iterations": int(sol.nit.max())}
        return {"solver": "jaxfp", "size": keys.size if keys.ndim else n} | measured | work

    key = jax.random.key(0)
    tables = {"Variables": [row(n, key) for n in sizes]}
    if batches:
        tables["Problems in a batch"] = [row(sizes[0], jax.random.split(key, b)) for b in batches]
    figures.scaling(tables, path)
    return tables
