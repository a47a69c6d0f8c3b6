"""Coupled families, written as their owners would write them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from . import families

WEEKS = 52


def on_simplex(f, n, **options):
    x0 = jnp.full(n, 1 / n)
    return {"f": f, "g": lambda x: x.sum() - 1, "x0": x0, "equality": True, **options}


def draw_portfolio(rng, n):
    factors = 0.04 * rng.normal(size=(n, 20))
    factors[:, 0] = 0.15 + 0.1 * rng.normal(size=n)
    return factors, rng.uniform(0.01, 0.1, n), 0.06 + 0.03 * rng.normal(size=n)


def portfolio(factors, own, mean):
    def f(x):
        return 5 * (jnp.sum((factors.T @ x) ** 2) + jnp.sum(own * x**2)) - mean @ x

    return on_simplex(f, mean.size, upper=20 / mean.size)


def traded(factors, own, mean, *, cost=0.0, turnover=None):
    """The portfolio, with a cost or a limit on its change from an equal split."""
    posed = portfolio(factors, own, mean)
    f, g, old = posed["f"], posed["g"], posed["x0"]
    if turnover is None:
        return posed | {"f": lambda x: f(x) + cost * jnp.abs(x - old).sum()}
    rows = {"g": lambda x: (g(x), jnp.abs(x - old).sum() - turnover), "equality": (True, False)}
    return posed | rows


def draw_mixture(rng, n):
    draws = rng.choice([-3.0, 0, 4], 5000, p=[0.3, 0.5, 0.2]) + rng.normal(size=5000)
    grid = np.linspace(draws.min(), draws.max(), n)
    return (np.exp(-((draws[:, None] - grid) ** 2) / 2) / math.sqrt(2 * math.pi),)


def mixture(kernel):
    return on_simplex(lambda x: -jnp.mean(jnp.log(kernel @ x)), kernel.shape[1])


def draw_growth(rng, n):
    shared = 0.05 * rng.normal(size=(2000, 1))
    return (np.exp(0.01 + 0.1 * rng.normal(size=(2000, n)) + shared),)


def growth(returns):
    return on_simplex(lambda x: -jnp.mean(jnp.log(returns @ x)), returns.shape[1], upper=0.05)


def draw_coverage(rng, n):
    return (rng.lognormal(size=(math.isqrt(n),) * 2),)


def coverage(worth):
    def f(x):
        p = jnp.pad(x, 1)
        near = p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]
        return jnp.sum(worth * jnp.exp(-x - 0.2 * near))

    return {"f": f, "g": lambda x: x.sum() - x.size / 2, "x0": jnp.full_like(worth, 0.5)}


def draw_carry_over(rng, n):
    channels = n // WEEKS
    season = 1 + 0.3 * np.sin(2 * np.pi * np.arange(WEEKS) / WEEKS)[:, None]
    worth = 1e5 * season * rng.lognormal(0, 0.5, channels)
    return worth, rng.uniform(2e4, 1e5, channels), rng.uniform(0.2, 0.8, channels)


def carry_over(worth, scale, decay):
    def f(x):
        def week(stock, spend):
            return (decay * stock + spend,) * 2

        stocks = jax.lax.scan(week, jnp.zeros_like(decay), x)[1]
        return -jnp.sum(worth * jnp.tanh(stocks / scale))

    return {"f": f, "g": lambda x: x.sum() - 1e4 * x.size, "x0": jnp.full_like(worth, 1e4)}


def draw_model(family):
    return lambda rng, n: (families.instance(family, n, int(rng.integers(2**31))),)


def model(m):
    return {"f": m.f, "g": m.g, "x0": m.x0, "lower": m.lower, "upper": m.upper}


# For each family: how to draw its data, and the arguments of `minimize` for that data.
FAMILIES = {
    "portfolio": (draw_portfolio, portfolio),
    "mixture": (draw_mixture, mixture),
    "growth": (draw_growth, growth),
    "coverage": (draw_coverage, coverage),
    "carry-over": (draw_carry_over, carry_over),
    **{
        name: (draw_model(name), model)
        for name in ("D-optimal", "posynomial", "overlapping search", "truss")
    },
}
# family, n, seeds
CASES = [
    *(("portfolio", n, 5) for n in (500, 5000)),
    ("mixture", 200, 10),
    ("growth", 300, 10),
    ("coverage", 10_000, 3),
    ("carry-over", 1040, 10),
    *(("D-optimal", n, 3) for n in (1000, 10_000)),
    *(("posynomial", n, 10) for n in (40, 200)),
    ("overlapping search", 300, 5),
    *(("truss", n, 10) for n in (36, 136)),
]
