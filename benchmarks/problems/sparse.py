"""Families with very many sparse rows, each written as its owner would write it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_sum
from jax.scipy.special import xlogy

PERIODS, UNITS, MACHINES = 50, 50, 4


class Family(NamedTuple):
    draw: Callable  # from a generator and n to a tuple of arrays
    pose: Callable  # from those arrays to the arguments of `minimize`


def draw_budgets(rng, n):
    period = rng.integers(0, PERIODS, n)
    period_caps = np.bincount(period, minlength=PERIODS) * rng.uniform(0.5, 1, PERIODS)
    return (
        rng.lognormal(0, 1, n),
        np.arange(n) // 10,
        rng.uniform(3, 15, n // 10),
        period,
        period_caps,
    )


def budgets(worth, group, group_caps, period, period_caps):
    def g(x):
        return (
            segment_sum(x, group, len(group_caps)) - group_caps,
            segment_sum(x, period, PERIODS) - period_caps,
        )

    return {"f": lambda x: -worth @ jnp.log1p(x), "g": g, "x0": jnp.full_like(worth, 0.5)}


def draw_groups(rng, n, count):
    """A budget for each of any number of groups."""
    return rng.lognormal(0, 1, n), np.arange(n) % count, rng.uniform(0.3, 1.5, count) * n / count


def groups(worth, group, caps):
    def g(x):
        return segment_sum(x, group, len(caps)) - caps

    return {"f": lambda x: -worth @ jnp.log1p(x), "g": g, "x0": jnp.full_like(worth, 0.5)}


def solves_groups(x, worth, group, caps, accuracy):
    """Against a bisection for each group."""
    x, low, high = np.maximum(x, 0), np.zeros_like(caps), np.full_like(caps, worth.max())
    for _ in range(70):
        mu = (low + high) / 2
        best = np.maximum(worth / mu[group] - 1, 0)
        over = np.bincount(group, best) > caps
        low, high = np.where(over, mu, low), np.where(over, high, mu)
    gap = worth @ np.log1p(x) / (worth @ np.log1p(best)) - 1
    return max(abs(gap), (np.bincount(group, x) / caps - 1).max()) <= accuracy


def draw_network(rng, n):
    links = n // 2
    route = rng.integers(0, links, (n, 1)) + np.cumsum(rng.integers(1, links // 5, (n, 5)), 1)
    return rng.uniform(0.5, 2, n), route % links, rng.uniform(1, 10, links)


def network(worth, route, capacity):
    def g(x):
        return jnp.zeros_like(capacity).at[route].add(x[:, None]) - capacity

    return {"f": lambda x: -worth @ jnp.log(x), "g": g, "x0": jnp.full_like(worth, 0.3)}


def draw_table(rng, n):
    side = round(n**0.5)
    cost = 50 * ((rng.uniform(size=(side, 1, 2)) - rng.uniform(size=(side, 2))) ** 2).sum(-1)
    supply, demand = rng.uniform(0.5, 1.5, (2, side))
    return cost, supply, demand * supply.sum() / demand.sum()


def table(cost, supply, demand):
    return transport(cost, supply, demand) | {"f": lambda x: jnp.sum(xlogy(x, x) + cost * x)}


def transport(cost, supply, demand):
    return {
        "f": lambda x: jnp.sum(cost * x),
        "g": lambda x: (x.sum(1) - supply, x.sum(0) - demand),
        "x0": jnp.full_like(cost, 1 / len(cost)),
        "equality": True,
    }


def draw_ramps(rng, n):
    hours = np.arange(n // UNITS)
    a, b, capacity = rng.uniform([10, 0.02, 50], [40, 0.1, 200], (UNITS, 3)).T
    load = 0.55 + 0.2 * np.sin(np.pi * hours / 12) + 0.02 * rng.normal(size=len(hours))
    return a, b, capacity, capacity.sum() * load


def ramps(a, b, capacity, demand):
    def g(x):
        change = jnp.diff(x, axis=0)
        return demand - x.sum(1), change - 0.15 * capacity, -change - 0.15 * capacity

    start = jnp.tile(capacity / 2, (len(demand), 1))
    return {"f": lambda x: jnp.sum(a * x + b * x**2), "g": g, "x0": start, "upper": capacity}


def draw_domains(rng, n):
    """Each stratum is in one small domain, and one of a few large ones."""
    variance, small, large = rng.lognormal(0, 1, n), np.arange(n) // 10, rng.integers(0, PERIODS, n)
    small_most = np.bincount(small, variance) / rng.uniform(5, 20, n // 10)
    return (
        rng.uniform(1, 5, n),
        variance,
        small,
        small_most,
        large,
        np.bincount(large, variance) / 15,
    )


def domains(cost, variance, small, small_most, large, large_most):
    def g(x):
        return (
            segment_sum(variance / x, small, len(small_most)) - small_most,
            segment_sum(variance / x, large, len(large_most)) - large_most,
        )

    return {"f": lambda x: cost @ x, "g": g, "x0": jnp.full_like(cost, 10), "lower": 2}


def draw_jobs(rng, n):
    """Kinds of machine that are faster, and scarcer, than the last."""
    count, kind = n // MACHINES, np.arange(MACHINES)
    speed = rng.uniform(0.1 + 0.15 * kind, 0.3 + 0.23 * kind, (count, MACHINES))
    return speed, count * 0.8 / 8.0**kind


def jobs(speed, machines):
    return {
        "f": lambda x: -jnp.sum(jnp.log(jnp.sum(speed * x, 1))),
        "g": lambda x: (x.sum(1) - 1, x.sum(0) - machines),
        "x0": jnp.full_like(speed, 0.1),
    }


FAMILIES = {
    "budgets": Family(draw_budgets, budgets),
    "network": Family(draw_network, network),
    "table": Family(draw_table, table),
    "ramps": Family(draw_ramps, ramps),
    "transport": Family(draw_table, transport),
    "domains": Family(draw_domains, domains),
    "jobs": Family(draw_jobs, jobs),
}
