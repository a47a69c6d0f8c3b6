"""The solver inside `vmap` and `grad`: throughput on a batch, and the cost of a gradient."""

import jax
import jax.numpy as jnp
import numpy as np

from ..peers import scipy_nlopt
from ..problems import families
from ..timing import first_and_warm


def gradient_row(family, n):
    model = families.instance(family, n)

    def loss(model):
        return jnp.sum(model.solve().x ** 2)

    value, both = (first_and_warm(f, model)[1] for f in (loss, jax.value_and_grad(loss)))
    return {
        "problem": family,
        "n": n,
        "solve, ms": 1e3 * value,
        "value and gradient, ms": 1e3 * both,
        "ratio": both / value,
    }


def throughput_rows(count, sample):
    """Peers solve a sample of the batch, one at a time, and stop at 1e-6 in f."""
    batch = families.batch("posynomial", 40, count)
    _, warm, sol = first_and_warm(jax.vmap(lambda model: model.solve()), batch, repeats=3)
    rows = [
        {
            "solver": "jaxfp",
            "solved": f"{np.mean(sol.success):.0%}",
            "solves per second": count / warm,
        }
    ]
    models = [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(sample)]
    for name, peer in (("NLopt MMA", scipy_nlopt.mma), ("SciPy SLSQP", scipy_nlopt.slsqp)):
        seconds = np.array(
            [
                scipy_nlopt.Oracle(m, families.Goal.at(m, x), 2).run(peer)[1]
                for m, x in zip(models, sol.x, strict=False)
            ]
        )
        done = np.isfinite(seconds)
        rate = 1 / seconds[done].mean()
        rows.append(
            {
                "solver": name,
                "solved": f"{done.mean():.0%}",
                "solves per second": rate,
                "jaxfp's ratio": count / warm / rate,
            }
        )
    return rows


def run(quick, track):
    gradients = [("search", 10**4)] if quick else [("search", 10**6), ("overlapping search", 1000)]
    return {
        "Posynomial throughput": throughput_rows(*((50, 5) if quick else (1000, 50))),
        "Cost of a gradient": [gradient_row(*case) for case in track(gradients, "gradients")],
    }
