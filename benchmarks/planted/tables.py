"""Random problems with what real tables have: zeros, uneven weights, years, copies and ties.

Each is judged by its error in x, against an answer that is found in float64 by other means.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from jaxfp.problems import Calibration

from ..problems.coupled import model
from .hard import Kind, N, distance, each_distance, on_simplex, water_level

ROWS, COLUMNS, UNITS = 5, 6, 200


def fitted(x, groups, totals):
    """Iterative proportional fitting."""
    for _ in range(5000):
        old = x
        for group, total in zip(groups, totals, strict=True):
            x = x * (total / np.maximum(np.bincount(group, x, len(total)), 1e-300))[group]
        if np.allclose(x, old, 1e-13, 0):
            break
    return x


def draw_zero_totals(rng, rounded):
    cost = rounded(rng.uniform(0, 10 ** rng.uniform(0, 1), (ROWS, COLUMNS)))
    used = [rng.permutation(k) >= rng.integers(k - 1) for k in cost.shape]
    table = rng.integers(1, 99, cost.shape) * np.outer(*used) * 2.0 ** rng.integers(-12, 12)
    totals = table.sum(1), table.sum(0)
    x = fitted(np.exp(-cost).ravel(), np.indices(cost.shape).reshape(2, -1), totals)
    return cost, *totals, x.reshape(cost.shape)


def zero_totals(cost, supply, demand, entropy=lambda x: x * jnp.log(x)):
    return {
        "f": lambda x: jnp.sum(cost * x + entropy(x)),
        "g": lambda x: (x.sum(1) - supply, x.sum(0) - demand),
        "x0": 0 * cost + supply.sum() / cost.size,
        "equality": True,
    }


def zero_totals_coupled(cost, supply, demand):
    posed = zero_totals(cost, supply, demand, lambda x: xlogy(x, x))
    return posed | {"f": lambda x: posed["f"](x) + 0 * x.sum() ** 2}


def draw_forced(rng, rounded):
    """Three groups, of which one may have nothing and one must have all that it can take."""
    worth, cap = rounded(rng.lognormal(size=(3, 4))), rng.integers(1, 9, (3, 4)) / 4
    worth[2] = rounded(np.sqrt(rng.dirichlet(np.full(4, 3)) / 4))
    return worth, cap, np.stack([0 * cap[0], cap[1], worth[2] ** 2 / np.sum(worth[2] ** 2) / 4])


def forced(worth, cap):
    return {
        "f": lambda x: -jnp.sum(worth * jnp.sqrt(x)) - jnp.sum(jnp.sqrt(cap[1] - x[1])),
        "g": lambda x: (x[0].sum(), cap[1].sum() - x[1].sum(), x[2].sum() - 0.25),
        "x0": cap / 2,
        "upper": cap,
    }


def draw_uneven(rng, rounded):
    """Firms by country and size, and by country and sector, whose weights span seven decades."""
    country, sector = np.arange(UNITS) % 5, rng.integers(4, size=UNITS)
    size = rng.choice(4, UNITS, p=[0.55, 0.25, 0.12, 0.08])
    weight = 10 ** rng.uniform(1, 4, 5)[country] * np.array([100, 10, 1.5, 0.3])[size]
    weight, groups = (
        weight * rng.lognormal(0, 0.5, UNITS),
        [country * 4 + a for a in (size, sector)],
    )
    totals = [np.bincount(group, weight, 20) for group in groups]
    x = fitted(np.ones(UNITS), groups, totals)
    return np.ones(UNITS), np.hstack([np.eye(20)[a] for a in groups]), np.hstack(totals), x


def draw_years(rng, rounded):
    """The totals are a raking's. Newton's method on centred columns undoes their rounding."""
    step = np.arange(N) % 5 - 2
    middle, spacing = rng.choice([40, 200, 1970, 2018]), rng.choice([1, 5, 10])
    weights, centred = rounded(rng.uniform(20, 50, N)), (step[:, None] / 2) ** np.arange(3)
    powers = (middle + step * spacing)[:, None] ** np.arange(3.0)
    x = weights * np.exp(centred @ rng.normal(size=3) * 0.3)
    a, b, c = totals = rounded(x @ powers)
    wanted = np.array([a, b - middle * a, c - 2 * middle * b + middle**2 * a])
    for _ in range(30):
        gap = wanted / (2.0 * spacing) ** np.arange(3) - x @ centred
        x = x * np.exp(centred @ np.linalg.solve(centred.T * x @ centred, gap))
    return weights, powers, totals, x


def draw_replicate(rng, rounded):
    """Weights of which a third are zero, with a copied column and an empty one."""
    weights = rounded(rng.uniform(20, 50, 4 * N)) * (np.arange(4 * N) % 3 != rng.integers(3))
    columns = np.c_[np.eye(2)[np.arange(4 * N) % 2], rounded(rng.lognormal(10, 1, 4 * N))]
    x = weights * np.exp(columns / columns.max(0) @ rng.normal(size=3) * 0.3)
    columns = np.c_[columns, columns[:, 0], 0 * x]
    return weights, columns, x @ columns, x


def calibration(*data):
    return model(Calibration(*data)) | {"equality": True}


def draw_alike(rng, rounded):
    """Equal channels, below the turning point of their S-curves."""
    half = rounded(np.full(N, rng.uniform(2, 5) / N))
    return half, half * 0.5 ** (1 / 3)


def alike(half):
    return on_simplex(lambda x: -jnp.sum(x**3 / (half**3 + x**3)), 0 * half + 1 / N)


def alike_coupled(half):
    return alike(half) | {"f": lambda x: alike(half)["f"](x) + 0 * x.sum() ** 2}


def alike_error(x, half, turn):
    """At a local minimum the returns agree, and at most one channel is below its turning point."""
    used = x > 1e-6 * half
    returns = (x**2 / (half**3 + x**3) ** 2)[used]
    return max(np.ptp(returns) / returns.max(), abs(x.sum() - 1), (x < turn)[used].sum() - 1)


def draw_copies(rng, rounded):
    """Whole numbers, with many equal, and bounds that the answer just touches."""
    root, cap = rng.integers(1, 4, N) / 8, rng.integers(2, 6, N) / 16

    def amounts(t):
        return np.minimum(root * np.exp(-t / 10), cap)

    return root, cap, amounts(water_level(amounts))


def copies(root, cap):
    return on_simplex(lambda x: jnp.sum(root**2 / x), cap, upper=cap)


KINDS = {
    "totals of zero": Kind(draw_zero_totals, zero_totals, distance),
    "totals of zero, unproven": Kind(draw_zero_totals, zero_totals_coupled, distance),
    "rows that force bounds": Kind(draw_forced, forced, distance),
    "raking of uneven weights": Kind(draw_uneven, calibration, each_distance),
    "a year and its square": Kind(draw_years, calibration, distance),
    "replicate weights": Kind(draw_replicate, calibration, distance),
    "equal S-curves": Kind(draw_alike, alike, alike_error),
    "equal S-curves, unproven": Kind(draw_alike, alike_coupled, alike_error),
    "copies and whole numbers": Kind(draw_copies, copies, distance),
}
