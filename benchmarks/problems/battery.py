"""A battery that buys and sells at hourly prices, with a cost for wear."""

import jax.numpy as jnp
import numpy as np

EFFICIENCY, WEAR, CAPACITY = 0.92, 0.05, 4.0


def draw_prices(rng, lanes, hours):
    phase = rng.uniform(0, 2 * np.pi, (lanes, 1))
    return (
        50 + 25 * np.sin(np.pi * np.arange(hours) / 12 + phase) + rng.normal(0, 10, (lanes, hours))
    )


def battery(price):
    """The rows of x are the charge, the discharge and the level, which starts half full."""

    def f(x):
        return price @ (x[0] - x[1]) + WEAR * jnp.sum(x[:2] ** 2)

    def g(x):
        return jnp.diff(x[2], prepend=CAPACITY / 2) - EFFICIENCY * x[0] + x[1] / EFFICIENCY

    upper = np.array([[1], [1], [CAPACITY]])
    return {"f": f, "g": g, "x0": jnp.zeros((3, price.size)), "upper": upper, "equality": True}
