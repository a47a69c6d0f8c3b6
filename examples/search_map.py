"""Where to search for a missing vessel: effort over a probability map (the paper's 4.1)."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

from jaxfp import problems

east, north = jnp.meshgrid(jnp.linspace(0, 120, 120), jnp.linspace(0, 80, 80))


def plume(x, y, length, width):
    along, across = (east - x) * 0.9 + (north - y) * 0.45, (north - y) * 0.9 - (east - x) * 0.45
    return jnp.exp(-((along / length) ** 2) - (across / width) ** 2)


probability = plume(40, 30, 30, 12) + 0.5 * plume(90, 55, 16, 14)
probability /= probability.sum()
detection = 8 - 6.5 * jnp.exp(-(((east - 55) / 10) ** 2))  # per hour; a bank of fog at 55 km
model = problems.Search(probability, detection, budget=400.0)
sol = model.solve()
print(sol)

figure, axes = plt.subplots(1, 3, figsize=(14, 3.4), layout="constrained", sharey=True)
maps = {
    "Where it may be": probability,
    "Detection rate (1/hour)": detection,
    f"Hours per cell: a {-sol.fun:.0%} chance of a find": sol.x,
}
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    figure.colorbar(ax.imshow(values, origin="lower", extent=(0, 120, 0, 80)), shrink=0.8)
    ax.set(title=title, xlabel="km east")
figure.savefig("search_map.png", dpi=80)
