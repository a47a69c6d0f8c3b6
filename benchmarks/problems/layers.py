"""Layers: a batch of small solves, through which a loss is differentiated."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

SECTORS, SECTOR_LIMIT, RETURN = 5, 0.25, 0.05


class Layer(NamedTuple):
    n: int
    pose: Callable  # from the input y to the arguments of `minimize`


def _tenth(f, n):
    x0 = jnp.full(n, 0.1)
    return {"f": f, "g": lambda x: x.sum() - n / 10, "x0": x0, "upper": 1, "equality": True}


def capped_simplex(y):
    return _tenth(lambda x: jnp.sum((x - y) ** 2) / 2, y.size)


def soft_top_k(y):
    return _tenth(lambda x: jnp.sum(xlogy(x, x) + xlogy(1 - x, 1 - x) - 2 * y * x), y.size)


def covariance(n):
    rng = np.random.default_rng(1)
    factors = 0.15 * rng.normal(size=(n, 8))
    return 5 * (factors @ factors.T + np.diag(rng.uniform(0.02, 0.1, n)))


def sectors(n):
    return (np.arange(n) % SECTORS == np.arange(SECTORS)[:, None]).astype(float)


def portfolio(y):
    risk, members = covariance(y.size), sectors(y.size)
    return {
        "f": lambda x: x @ risk @ x / 2 - RETURN * y @ x,
        "g": lambda x: {"budget": x.sum() - 1, "sectors": members @ x - SECTOR_LIMIT},
        "x0": jnp.full(y.size, 1 / y.size),
        "equality": {"budget": True, "sectors": False},
    }


LAYERS = {
    "capped simplex": Layer(500, capped_simplex),
    "soft top-k": Layer(500, soft_top_k),
    "portfolio": Layer(50, portfolio),
}
