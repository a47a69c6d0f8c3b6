"""Twelve separable families, each beside a bisection that was derived for it by hand."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri, xlogy
from jax.scipy.stats import norm

PASSES = 40


class Family(NamedTuple):
    draw: Callable  # from a generator and a shape to a tuple of arrays
    pose: Callable  # from those arrays to the arguments of `minimize`
    by_hand: Callable  # from those arrays to x


def bisect(allocation, excess, low, high):
    """`excess(allocation(t))` falls as t, which is mu or its logarithm, goes from low to high."""

    def halve(_, bracket):
        low, high = bracket
        middle = (low + high) / 2
        over = excess(allocation(middle)) > 0
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    dtype = jax.eval_shape(allocation, 0.0).dtype
    low, high = jax.lax.fori_loop(0, PASSES, halve, (dtype.type(low), dtype.type(high)))
    return allocation((low + high) / 2)


def posed(f, g, like, start, **options):
    return {"f": f, "g": g, "x0": jnp.full_like(like, start), **options}


def mean_of(amount):
    return lambda x: x.sum() - amount * x.size


def effort(rng, shape):
    return rng.uniform(0.1, 1, shape), rng.uniform(0.1, 3, shape)


def normal(rng, shape):
    return (rng.normal(size=shape),)


def search(a, b):
    return posed(lambda x: jnp.sum(a * jnp.expm1(-b * x)), mean_of(0.5), a, 0.5)


def search_by_hand(a, b):
    level = jnp.log(a * b)
    return bisect(lambda t: jnp.maximum(0, (level - t) / b), mean_of(0.5), -10, 2)


def softplus(a, b):
    return posed(lambda x: jnp.sum(a * jax.nn.softplus(-b * x)), mean_of(0.5), a, 0.5)


def softplus_by_hand(a, b):
    def allocation(t):
        return jnp.log(jnp.maximum(a * b * jnp.exp(-t) - 1, 1)) / b

    return bisect(allocation, mean_of(0.5), -10, 2)


def least_cost(c, a):
    f, g = lambda x: jnp.sum(c * x), lambda x: jnp.sum(a / x) - a.size / 10
    return posed(f, g, a, 10, lower=2, upper=100)


def least_cost_by_hand(c, a):
    root, g = jnp.sqrt(a / c), least_cost(c, a)["g"]
    return bisect(lambda t: jnp.clip(root * jnp.exp(t / 2), 2, 100), g, -5, 15)


def inventory(k, h, w):
    f, g = lambda x: jnp.sum(k / x + h * x), lambda x: jnp.sum(w * x) - w.size
    return posed(f, g, k, 1, lower=1e-3)


def inventory_by_hand(k, h, w):
    g = inventory(k, h, w)["g"]
    return bisect(lambda mu: jnp.maximum(jnp.sqrt(k / (h + mu * w)), 1e-3), g, 0, 50)


def projection(z):
    return posed(lambda x: jnp.sum((x - z) ** 2) / 2, mean_of(0.1), z, 0.1, equality=True)


def projection_by_hand(z):
    return bisect(lambda mu: jnp.maximum(z - mu, 0), mean_of(0.1), -10, 10)


def entropy(z):
    f = lambda x: jnp.sum(xlogy(x, x) - z * x)  # noqa: E731
    return posed(f, mean_of(0.1), z, 0.1, upper=1, equality=True)


def entropy_by_hand(z):
    weight = jnp.exp(z - 1)
    return bisect(lambda mu: jnp.minimum(weight * jnp.exp(-mu), 1), mean_of(0.1), -10, 10)


def newsvendor(m, s, p):
    def f(x):
        z = (x - m) / s
        return jnp.sum(x + p * s * (norm.pdf(z) - z * norm.cdf(-z)))

    return posed(f, mean_of(8), m, 8)


def newsvendor_by_hand(m, s, p):
    def allocation(mu):
        return jnp.maximum(m - s * ndtri(jnp.minimum((1 + mu) / p, 1)), 0)

    return bisect(allocation, mean_of(8), 0, 4)


def sampling(size, deviation, cost):
    def f(x):
        return jnp.sum((size * deviation) ** 2 * (1 / x - 1 / size))

    return posed(f, lambda x: cost @ x - 100 * x.size, size, 40, lower=2, upper=size)


def sampling_by_hand(size, deviation, cost):
    root, g = size * deviation / jnp.sqrt(cost), sampling(size, deviation, cost)["g"]
    return bisect(lambda t: jnp.clip(root * jnp.exp(-t / 2), 2, size), g, -10, 20)


def water_filling(gain):
    return posed(lambda x: -jnp.sum(jnp.log1p(gain * x)), mean_of(1), gain, 1)


def water_filling_by_hand(gain):
    floor = 1 / gain
    return bisect(lambda t: jnp.maximum(jnp.exp(-t) - floor, 0), mean_of(1), -10, 10)


def advertising(a, k):
    return posed(lambda x: -jnp.sum(a * x**k), mean_of(1), a, 1)


def advertising_by_hand(a, k):
    level = jnp.log(a * k)
    return bisect(lambda t: jnp.exp((level - t) / (1 - k)), mean_of(1), -10, 10)


def dispatch(a, b, most):
    f, g = lambda x: jnp.sum((a * x + b) * x), lambda x: 0.6 * most.sum() - x.sum()
    return posed(f, g, a, 50, lower=0.2 * most, upper=most, equality=True)


def dispatch_by_hand(a, b, most):
    g = dispatch(a, b, most)["g"]
    return bisect(lambda mu: jnp.clip((mu - b) / (2 * a), 0.2 * most, most), g, 0, 100)


def saturation(a, k):
    return posed(lambda x: -jnp.sum(a * x / (k + x)), mean_of(1), a, 1)


def saturation_by_hand(a, k):
    root = jnp.sqrt(a * k)
    return bisect(lambda t: jnp.maximum(root * jnp.exp(-t / 2) - k, 0), mean_of(1), -10, 10)


def drawn(*laws):
    """Each law is uniform between two numbers, or log-normal around one."""

    def draw(rng, shape):
        return tuple(
            rng.uniform(*law, shape) if isinstance(law, tuple) else rng.lognormal(law, 1, shape)
            for law in laws
        )

    return draw


FAMILIES = {
    "search": Family(effort, search, search_by_hand),
    "softplus": Family(effort, softplus, softplus_by_hand),
    "least cost": Family(drawn((1, 5), 0), least_cost, least_cost_by_hand),
    "inventory": Family(drawn(1, (0.5, 2), (0.5, 1.5)), inventory, inventory_by_hand),
    "projection": Family(normal, projection, projection_by_hand),
    "entropy": Family(normal, entropy, entropy_by_hand),
    "newsvendor": Family(drawn((5, 15), (2, 4), (2, 5)), newsvendor, newsvendor_by_hand),
    "sampling": Family(drawn((50, 1000), 0, (1, 4)), sampling, sampling_by_hand),
    "water-filling": Family(drawn(0), water_filling, water_filling_by_hand),
    "advertising": Family(drawn(0, (0.1, 0.6)), advertising, advertising_by_hand),
    "dispatch": Family(drawn((0.01, 0.1), (10, 40), (50, 400)), dispatch, dispatch_by_hand),
    "saturation": Family(drawn(0, (0.2, 5)), saturation, saturation_by_hand),
}


def heavy_tailed(family):
    """With a first array that is sorted, and from a Pareto law with no variance."""

    def draw(rng, shape):
        return np.sort(1 + rng.pareto(1.5, shape)), *family.draw(rng, shape)[1:]

    return family._replace(draw=draw)


HEAVY_TAILED = {
    name: heavy_tailed(FAMILIES[name])
    for name in ("search", "inventory", "water-filling", "advertising", "saturation")
}
