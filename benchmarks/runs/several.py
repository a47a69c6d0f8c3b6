"""Several rows over many variables, beside Clarabel, IPOPT and MMA."""

import jax
import jax.numpy as jnp
import numpy as np

from ..peers.several import PEERS
from ..problems.several import FAMILIES, solve
from ..timing import once, warm

# Peers are not run on a Jacobian with more entries than this.
LARGEST = 1e6
ACCURACY = 1e-6


def measure(name, n, m, peers):
    p = FAMILIES[name][0].draw(np.random.default_rng(0), n, m)
    on_device, compiled = jax.device_put(p), jax.jit(lambda p: solve(p))
    first, sol = once(compiled, on_device)
    assert sol.success, sol
    seconds = warm(compiled, on_device)
    row = {"family": name, "n": n, "rows": m, "iterations": int(sol.nit)}
    row |= {"first call, s": first, "ms": 1e3 * seconds}

    @jax.jit
    def error(p, x):
        g = p.g(x) / p[2]
        return jnp.maximum(jnp.max(abs(g) if p.equality else g), p.f(x) / sol.fun - 1)

    for peer, timed in peers.items() if n * m <= LARGEST else ():
        theirs = timed(p, lambda x: bool(error(on_device, x) <= ACCURACY))
        row[f"{peer} / jaxfp"] = theirs / seconds if theirs < np.inf else "not solved"
    return row


def run(quick, track):
    cases = [(name, 2_000, m) for name, (_, m) in FAMILIES.items()]
    if not quick:
        cases = [(name, n, m) for name, _, m in cases for n in (2_000, 20_000, 1_000_000)]
        cases += [(name, 5_000, m) for name in FAMILIES for m in (2, 50, 200)]
    peers = {"Clarabel": PEERS["Clarabel"]} if quick else PEERS
    return {"Several rows": [measure(*case, peers) for case in track(cases, "several rows")]}
