"""Robustness on small quadratic programs, against their planted answers."""

import jax
import jax.numpy as jnp
import numpy as np

from ..problems import planted_quadratic as planted

SEED = 1  # one that no fix was tried on
SHAPES = [(6, 1), (40, 1), (8, 6), (40, 10), (20, 60)]


def outcomes(kind, n, m, count, seed=SEED):
    rng = np.random.default_rng([seed, n, m, planted.KINDS.index(kind)])
    programs = [planted.draw(rng, kind, n, m) for _ in range(count)]
    batch = jax.tree.map(lambda *a: jnp.asarray(np.stack(a)), *programs)
    sol, batch = _solve(batch), jax.tree.map(lambda a: np.asarray(a, float), batch)
    return *planted.judge(kind, batch, sol), np.asarray(sol.nit), np.asarray(sol.status)


_solve = jax.jit(jax.vmap(planted.Program.solve))


def run(quick, track):
    rows = {kind: {"kind": kind} for kind in planted.KINDS}
    for dtype in ("float64", "float32"):
        for kind in track(planted.KINDS, dtype):
            with jax.enable_x64(dtype == "float64"):
                parts = [outcomes(kind, *shape, 40) for shape in SHAPES[: 1 if quick else None]]
            right, false, nit, _ = map(np.concatenate, zip(*parts, strict=True))
            rows[kind] |= {
                f"{dtype}: right": f"{right.mean():.1%}",
                f"{dtype}: false successes": int(false.sum()),
                f"{dtype}: most iterations": int(nit.max()),
            }
    return {"Small quadratic programs": list(rows.values())}
