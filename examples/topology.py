"""Topology optimisation of the MBB beam. For a larger one: python examples/topology.py 300 100"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from mbb import make_compliance, make_filter

import jaxfp

jax.config.update("jax_enable_x64", True)
columns, rows = map(int, sys.argv[1:] or (60, 20))
compliance, smooth = make_compliance(rows, columns), make_filter(rows, columns, 0.04 * columns)
start = jnp.full((rows, columns), 0.5)


def volume(density):
    return density.mean() - 0.5


def classic(f, transform):
    """The topology codes' loop, which stops when no density changes by 0.01."""

    @jax.jit
    def step(x, state):
        value, gradient = jax.value_and_grad(f)(x)
        change, state = transform.update(gradient, state, x, value=value)
        return optax.apply_updates(x, change), state, value, jnp.abs(change).max()

    x, state, analyses, change = start, transform.init(start), 0, 1
    while change > 0.01:
        x, state, value, change = step(x, state)
        analyses += 1
    return x, value, analyses


f, g = lambda x: compliance(smooth(x)), lambda x: volume(smooth(x))
# Under jit a solve does not warn, and stopping at the step limit is intended here.
sol = jax.jit(
    lambda x: jaxfp.minimize(f, g, x, upper=1, max_steps=71, history=True, progress=True)
)(start)
designs = {"Adaptive": (smooth(sol.x), sol.fun, sol.nfev)}

if (columns, rows) == (60, 20):
    print(f"Adaptive is below 233.715 after {(sol.history.fun < 233.715).argmax() + 1} analyses")
    options = {"upper": 1, "method": jaxfp.OptimalityCriteria()}
    x, *result = classic(f, jaxfp.resizer(g, **options))
    designs["Classic, density filter"] = smooth(x), *result
    blur = optax.stateless(lambda gradient, x: smooth(x * gradient) / jnp.maximum(x, 1e-3))
    designs["Classic, sensitivity filter"] = classic(
        compliance, optax.chain(blur, jaxfp.resizer(volume, **options))
    )

figure, axes = plt.subplots(
    len(designs), squeeze=False, figsize=(9, 1.9 * len(designs)), layout="constrained"
)
for ax, (name, (density, value, analyses)) in zip(axes.flat, designs.items(), strict=True):
    title = f"{name}: compliance {value:.3f} after {analyses} analyses"
    print(title)
    ax.imshow(jnp.hstack([density[:, ::-1], density]), origin="lower", cmap="gray_r")
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("topology.png", dpi=80)
