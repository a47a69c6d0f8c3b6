"""A year's marketing plan, with carry-over and S-shaped returns, averaged over posterior draws."""

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_sum
from scipy import sparse

WEEKS, LAGS, MEAN = 52, 13, 5000.0
MONTH = np.arange(WEEKS) * 12 // WEEKS


def draw(rng, channels=20, regions=10, draws=50):
    """The decay, the slope S and the halfway point K of each channel, and each cell's worth."""
    shape = draws, channels
    decay = np.clip(rng.uniform(0.1, 0.7, channels) + 0.03 * rng.normal(size=shape), 0.05, 0.8)
    slope = np.maximum(rng.uniform(1, 2.5, channels) + 0.1 * rng.normal(size=shape), 1)
    halfway = 1e4 * rng.lognormal(0, 0.2, channels) * rng.lognormal(0, 0.05, shape)
    worth = 3e4 * rng.lognormal(0, 0.4, (channels, 1, regions))
    season = 1 + 0.3 * np.sin(2 * np.pi * np.arange(WEEKS) / WEEKS)[:, None]
    return decay, slope, halfway, worth * season


def plan(decay, slope, halfway, worth):
    """x is the spend by channel, week and region."""
    (channels, _, regions), total = worth.shape, MEAN * worth.size
    lag = np.arange(WEEKS)[:, None] - np.arange(WEEKS)

    def f(x):
        carried = jnp.where(
            (lag >= 0) & (lag < LAGS), decay[..., None, None] ** np.maximum(lag, 0), 0
        )
        stock = jnp.einsum("dcts,csr->dctr", carried, x)
        u = (stock / halfway[..., None, None] + 1e-9) ** slope[..., None, None]
        return -jnp.sum(worth * jnp.mean(u / (1 + u), 0))

    def g(x):
        return {
            "year": x.sum() - total,
            "month": segment_sum(x.sum((0, 2)), MONTH, 12)
            - 1.2 * total * np.bincount(MONTH) / WEEKS,
            "channel": x.sum((1, 2)) - 1.5 * total / channels,
            "region": x.sum((0, 1)) - 1.2 * total / regions,
        }

    return {"f": f, "g": g, "x0": jnp.full_like(worth, MEAN)}


def hessian_pattern(channels, regions):
    """And colours for its columns, of which no two alike share a row."""
    weeks = np.arange(WEEKS)
    band = abs(weeks[:, None] - weeks) < LAGS
    pattern = sparse.kron(sparse.eye(channels), sparse.kron(band, sparse.eye(regions)))
    return pattern, np.tile(np.repeat(weeks % (2 * LAGS - 1), regions), channels)
