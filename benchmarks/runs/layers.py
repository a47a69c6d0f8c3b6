"""Value and gradient through a batch of solves, beside other layers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

from .. import figures
from ..peers import layers as peers
from ..problems import layers
from ..process import apart
from ..timing import once, warm

LANES, SECONDS = 128, 60
TITLE = "Layers: value and gradient"


def ours(name, n):
    output = layers.bought if name == "battery" else jnp.asarray
    return jax.vmap(lambda y: output(jaxfp.minimize(**layers.ALL[name].pose(y)).x))


def measure(name, solver):
    n = layers.ALL[name].n
    y, weights = np.random.default_rng(0).normal(size=(2, LANES, n))
    building, layer = once(ours if solver == "jaxfp" else peers.PEERS[solver], name, n)
    if layer is None:
        return {}
    both = jax.value_and_grad(lambda y: jnp.sum(weights * layer(y)))
    both = both if solver == "cvxpylayers" else jax.jit(both)  # which cannot be traced
    first, (_, gradient) = once(both, jnp.asarray(y))
    seconds = first if first > 20 else warm(both, jnp.asarray(y), repeats=100, seconds=3)
    exact = np.array([layers.ALL[name].gradient(*lane) for lane in zip(y, weights, strict=True)])
    error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
    return {"ms": 1e3 * seconds, "first call, s": building + first, "gradient error": error}


def run(quick, track):
    solvers = ["jaxfp", *peers.PEERS][: 2 if quick else None]
    rows = []
    for name, solver in track([(a, b) for a in layers.ALL for b in solvers], "layers"):
        if result := apart(measure, name, solver, seconds=SECONDS):
            rows.append({"layer": name, "solver": solver} | result)
    ours = {row["layer"]: row["ms"] for row in rows if row["solver"] == "jaxfp"}
    return {TITLE: [r | {"/ jaxfp": r["ms"] / ours[r["layer"]]} if "ms" in r else r for r in rows]}


def draw(tables, folder):
    figures.layers(tables[TITLE], folder / "layers.png")
