"""Time against the hand-derived solver, and on the other families."""

import jax
import jax.numpy as jnp
import numpy as np

from . import families, scipy_nlopt
from .timing import bisection, first_and_warm


def solve(model):
    return model.solve()


def build(family, shape, dtype="float64"):
    """A model or a batch of them, and the wrapper that a solver then needs."""
    if len(shape) == 1:
        model, wrap = families.instance(family, *shape), lambda f: f
    else:
        model, wrap = families.batch(family, shape[1], shape[0]), jax.vmap
    return jax.tree.map(lambda a: jnp.asarray(a, dtype), model), wrap


def guarded(model):
    """So few steps rule out the sprint, as a callback or a custom gradient would."""
    return model.solve(max_steps=12)


def row(family, shape, dtype, solver=solve):
    model, wrap = build(family, shape, dtype)
    first, warm, sol = first_and_warm(wrap(solver), model)
    result = {
        "problem": f"{family}, {dtype}" + (", no sprint" if solver is guarded else ""),
        "size": " x ".join(f"{size:,}" for size in shape),
        "solved": f"{np.mean(sol.success):.0%}",
        "evaluations": int(sol.nfev.max()),
        "first call, s": first,
        "warm, ms": 1e3 * warm,
    }
    if family == "search":
        hand_first, hand, _ = first_and_warm(wrap(bisection), model)
        result |= {
            "by hand, ms": 1e3 * hand,
            "warm ratio": warm / hand,
            "first-call ratio": first / hand_first,
        }
    return result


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
    _, warm, sol = first_and_warm(jax.vmap(solve), batch, repeats=3)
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
    big = 10**4 if quick else 10**6
    shapes = [(big,)] if quick else [(big,), (10 * big,), (1000, 1000), (10_000, 16)]
    cases = [("search", shape, "float64") for shape in shapes]
    if not quick:
        cases += [
            ("search", (big,), "float32"),
            ("search", (big,), "float64", guarded),
            ("sampling", (big,), "float64"),
            ("water-filling", (big,), "float64"),
        ]
        cases += [("overlapping search", (1000,), "float64")]
    gradients = [("search", big)] + ([] if quick else [("overlapping search", 1000)])
    return {
        "Speed": [row(*case) for case in track(cases, "speed")],
        "Posynomial throughput": throughput_rows(*((50, 5) if quick else (1000, 50))),
        "Cost of a gradient": [gradient_row(*case) for case in track(gradients, "gradients")],
    }
