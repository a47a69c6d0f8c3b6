"""How often a GPU would make the host wait in one solve. This is counted, and needs no GPU.

XLA copies the predicate of each `while` and `cond` to the host. A loop whose number of trips is
known beforehand, as that of a `scan` is, needs no such copy. The solver is traced as it would be
for a GPU, and then run here.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

import jaxfp
from jaxfp._arrays.target import Target, targeting
from jaxfp._tracing import program

from ..problems import coupled, separable, several

N = 1000
SIZES = {
    "mixture": 200,
    "growth": 300,
    "coverage": 1024,
    "carry-over": 1040,
    "posynomial": 40,
    "truss": 36,
}


def counted(jaxpr, inputs):
    """The results of a jaxpr, and the predicates that it read."""
    consts, jaxpr, total = getattr(jaxpr, "consts", []), getattr(jaxpr, "jaxpr", jaxpr), [0]

    def apply(eqn, args):
        inner = [e for j in core.jaxprs_in_params(eqn.params) for e in program.equations(j)]
        if not any(e.primitive.name in ("while", "cond") for e in [eqn, *inner]):
            return program.bind(eqn, args)
        results, count = through(eqn, args)
        total.append(count)
        return results

    values = dict(zip(program.binders(jaxpr), (*consts, *inputs), strict=True))
    program.evaluate(jaxpr.eqns, values, apply)
    return [program.read(values, a) for a in jaxpr.outvars], jnp.int32(sum(total))


def through(eqn, args):
    name, params = eqn.primitive.name, eqn.params
    if params.get("branches_platforms"):  # chosen when lowering. The last is not for a CPU
        return counted(params["branches"][-1], args[1:])
    if name == "cond":
        branches = [lambda a, b=b: counted(b, a) for b in params["branches"]]
        results, count = lax.switch(args[0], branches, args[1:])
        return results, count + 1
    if name == "while":
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def running(state):
            return counted(params["cond_jaxpr"], args[:i] + state[0])[0][0]

        def body(state):
            results, count = counted(params["body_jaxpr"], args[i:j] + state[0])
            return results, state[1] + count + 1

        return lax.while_loop(running, body, (args[j:], jnp.int32(1)))
    if name == "scan":
        return scanned(eqn, args)
    return counted(
        next(params[k] for k in ("jaxpr", "call_jaxpr", "call", "body") if k in params), args
    )


def scanned(eqn, args):
    fixed, carried = program.scan_parts(eqn)

    def body(state, slices):
        results, count = counted(program.inner_jaxpr(eqn), args[:fixed] + state[0] + slices)
        return (results[:carried], state[1] + count), results[carried:]

    start, stacks = (args[fixed : fixed + carried], jnp.int32(0)), args[fixed + carried :]
    (results, count), ys = lax.scan(
        body, start, stacks, eqn.params["length"], eqn.params["reverse"]
    )
    return results + ys, count


def waits(solve, *data):
    with targeting(Target(cpu=False)):
        closed, shapes = jax.make_jaxpr(solve, return_shape=True)(*data)
    results, count = jax.jit(lambda a: counted(closed, a))(jax.tree.leaves(data))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), int(count)


def cases():
    for kind, module in (("separable", separable), ("coupled", coupled)):
        for name, (draw, pose, *_) in module.FAMILIES.items():
            n = SIZES.get(name, N)
            yield name, kind, n, draw, lambda *a, pose=pose: jaxfp.minimize(**pose(*a))
    for name, (family, m) in several.FAMILIES.items():
        yield name, f"{m} rows", N, lambda r, n, f=family, m=m: [f.draw(r, n, m)], several.solve


def run(quick, track):
    rows = []
    for name, kind, n, draw, solve in track(list(cases())[: 1 if quick else None], "waits"):
        sol, count = waits(solve, *jax.tree.map(jnp.asarray, draw(np.random.default_rng(0), n)))
        assert sol.success
        rows.append({"family": name, "kind": kind, "n": n, "iterations": int(sol.nit)})
        rows[-1] |= {"Hessian products": int(sol.nhev), "waits": count}
    return {"Waits that a GPU would have": rows}
