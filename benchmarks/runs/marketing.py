"""A marketing plan with S-shaped returns and 10,400 variables, beside IPOPT."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxfp

from ..peers.general import ipopt
from ..problems import marketing
from ..timing import once

SECONDS = 150  # after which IPOPT is stopped


def by_ipopt(data):
    """With the sparse Hessian. Its time leaves out the compilation of the functions."""
    posed = marketing.plan(*data)
    x0, shaped = ravel_pytree(posed["x0"])
    f, g = lambda x: posed["f"](shaped(x)), lambda x: ravel_pytree(posed["g"](shaped(x)))[0]
    jacobian = np.asarray(jax.jacrev(g)(x0))
    patterns = jacobian, *marketing.hessian_pattern(*posed["x0"].shape[::2])
    equality = np.zeros(len(jacobian), bool)
    solve = ipopt(f, g, equality, np.asarray(x0), 0, np.inf, patterns, SECONDS)
    seconds, (x, success, evaluations) = once(solve)
    return {"solved": int(success), "evaluations": evaluations, "s": seconds, "f": float(f(x))}


def by_jaxfp(data):
    solve = jax.jit(lambda *data: jaxfp.minimize(**marketing.plan(*data))).lower(*data).compile()
    seconds, sol = once(solve, *data)
    counts = {"solved": int(sol.success), "evaluations": int(sol.nfev)}
    return counts | {"s": seconds, "f": float(sol.fun)}


def run(quick, track):
    rows = []
    for size in track([(4, 2, 5), (20, 10, 50)][: 1 if quick else None], "marketing"):
        data = marketing.draw(np.random.default_rng(0), *size)
        for name, solve in (("jaxfp", by_jaxfp), ("IPOPT", by_ipopt)):
            rows.append({"n": data[-1].size, "solver": name} | solve(jax.device_put(data)))
    return {"Marketing plan": rows}
