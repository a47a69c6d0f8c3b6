"""Topology optimisation of the half MBB beam, with the analysis written in JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from examples.mbb import VOID, element_stiffness, make_filter, mesh


def banded_solve(matrices, dofs, free, load, height):
    """Block elimination along the beam. Each column of nodes touches only the next."""
    size, count = 2 * height, len(load) // (2 * height)
    block, place = np.divmod(dofs, size)
    upper = block[:, None] - block[:, :, None]
    index = block[:, :, None], upper + 1, place[:, :, None], place[:, None]
    kept = matrices * (free[dofs][:, None] & free[dofs][:, :, None])
    bands = jnp.zeros((count, 3, size, size)).at[index].add(kept)
    bands = bands.at[:, 1].add(jax.vmap(jnp.diag)(1.0 * ~free.reshape(count, size)))

    def eliminate(last, row):
        (below, middle, above), force = row
        rhs = jnp.column_stack([above, force - below @ last[:, -1]])
        return (jnp.linalg.solve(middle - below @ last[:, :-1], rhs),) * 2

    def substitute(ahead, row):
        return (row[:, -1] - row[:, :-1] @ ahead,) * 2

    rows = jax.lax.scan(eliminate, jnp.zeros((size, size + 1)), (bands, load.reshape(count, -1)))[1]
    return jax.lax.scan(substitute, jnp.zeros(size), rows, reverse=True)[1].ravel()


def beam(rows=20, columns=60):
    dofs, free, load = mesh(rows, columns)
    free, smooth = np.isin(np.arange(len(load)), free), make_filter(rows, columns, 0.04 * columns)

    def f(x):
        modulus = VOID + (1 - VOID) * smooth(x).reshape(-1, 1, 1) ** 3
        return load @ banded_solve(modulus * element_stiffness(), dofs, free, load, rows + 1)

    x0 = jnp.full((rows, columns), 0.5)
    return {"f": f, "g": lambda x: smooth(x).mean() - 0.5, "x0": x0, "upper": 1}
