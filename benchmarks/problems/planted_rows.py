"""Random convex problems with several rows, built around a known KKT point.

Rows may be idle, repeated, sums of others, or met exactly at no price. The slopes of f are chosen
last, to make the point stationary. In some problems one row then contradicts others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .planted import FALLING, RISING, Curves, curve, heavy_tailed, stack, stationary

_RANK = 4  # terms that couple the variables


class PlantedRows(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray
    cost: Curves
    spring: np.ndarray  # f holds |spring (z - rest)|^2 / 2
    rest: np.ndarray
    line: np.ndarray  # the rows hold line z + inverse / (z + shift) + square z^2 + (loss z)^2
    inverse: np.ndarray
    shift: np.ndarray
    square: np.ndarray
    loss: np.ndarray
    limit: np.ndarray
    f_unit: float
    g_unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    x: np.ndarray  # the answer, if the rows can all hold
    mu: np.ndarray
    feasible: bool

    def f(self, x, coupled=True, curved=True):
        z = (x - self.origin) / self.unit
        coupling = jnp.sum((self.spring @ (z - self.rest)) ** 2) / 2 if coupled else 0
        return self.f_unit * (self.cost.total(z) + coupling)

    def g(self, x, coupled=True, curved=True):
        z = (x - self.origin) / self.unit
        value = self.line @ z
        if curved:
            value += jnp.sum(self.inverse / (z + self.shift), axis=1) + self.square @ z**2
            value += (self.loss @ z) ** 2 if coupled else 0
        return self.g_unit * (value - self.limit)


def plant(rng, n, m, equalities, coupled, curved):
    """The first `equalities` rows are equalities, and linear."""
    (rare,) = rng.spawn(1)

    def decades(span, size=None):
        return 10.0 ** rng.uniform(-span / 2, span / 2, size)

    def some(chance, size=n):
        """A mask that is empty in half of the problems."""
        return rng.random(size) < chance * (rng.random() < 0.5)

    place = np.where(some(0.4), -1, np.where(some(0.3), 1, 0))
    z = np.where((place < 0) & (rng.random(n) < 0.7), 0, decades(1.5, n) / 2)
    low = np.where(place < 0, z, z * rng.random(n) * some(0.6))
    high = np.where(place > 0, z, np.where(some(0.7), z + decades(2, n), np.inf))
    weight = heavy_tailed(rare, decades(rng.choice([0, 2, 4]), n))
    shift = np.where((z > 0) & (rng.random(n) < 0.6), 0, rng.uniform(0.05, 2, n))

    def pattern():
        used = rng.random((m, n)) < rng.choice([0.3, 0.6, 1])
        used[np.arange(m), rng.integers(n, size=m)] = True
        return used * weight * (rng.uniform(0.2, 1, (m, n)) if rng.random() < 0.8 else 1)

    equality = np.arange(m) < equalities
    line = pattern() * np.where(some(0.4, (m, n)), -1, 1) * np.where(some(0.5, (m, 1)), -1, 1)
    bent = (curved & ~equality & (rng.random(m) < rng.choice([0.5, 1])))[:, None]
    inverse = pattern() * (z + shift) ** 2 * bent * (rng.random() < 0.7)
    square = pattern() / (z + 0.3) * bent * (rng.random() < 0.4)
    loss = np.sqrt(pattern() / n) * rng.normal(size=(m, n)) * bent * coupled * (rng.random() < 0.5)
    line *= ~(inverse.any(1, keepdims=True) & (rng.random() < 0.6))
    shift = np.where(inverse.any(0), shift, 1)

    straight = np.flatnonzero(~bent[:, 0])
    if rng.random() < 0.3 and len(straight) > 1:  # a repeated row, or the sum of two
        *parts, last = np.sort(rng.choice(straight, min(len(straight), rng.integers(2, 4)), False))
        line[last] = line[parts].sum(0)
    idle = ~equality & (rng.random(m) < rng.choice([0, 0.3, 0.7]))
    if m >= n and rng.random() < 0.7:  # otherwise more rows bind than there are variables
        idle |= ~equality & (rng.random(m) > n / (2 * m))
    mu = decades(2, m) / np.sqrt(m) * np.where(equality, rng.choice([-1, 1], m), 1)
    mu *= ~idle & ~some(0.15, m)

    price = line - inverse / (z + shift) ** 2 + 2 * square * z + 2 * (loss @ z)[:, None] * loss
    held = np.abs(price) @ (z + 0.1)
    limit = line @ z + inverse @ (1 / (z + shift)) + square @ z**2 + (loss @ z) ** 2
    limit += idle * held * decades(3, m) / 30

    spring = (rng.random((_RANK, n)) < 0.6) * rng.normal(size=(_RANK, n)) * np.sqrt(weight)
    spring, rest = spring * decades(2) / 2 * coupled, z + rng.normal(size=n) * 0.3
    slopes = -place * weight * decades(1, n) / 4 - mu @ price - spring.T @ (spring @ (z - rest))
    mixed, shared, costs = rng.random() < 0.7, rng.integers(15), []
    for j in range(n):
        # A U-shaped cost, where the slope needed is small or by chance.
        own = slopes[j] if abs(slopes[j]) > weight[j] / 100 and rng.random() < 0.8 else weight[j]
        kinds = FALLING if own < 0 else RISING
        cost = curve(rng, kinds[(rng.integers(15) if mixed else shared) % len(kinds)], z[j], own)[0]
        cost["line"] += slopes[j] - own
        costs.append(cost)
        if high[j] == np.inf and cost["power"] == cost["exp"] == cost["log"] == 0:
            high[j] = z[j] + 100  # or a tie might stretch without end

    feasible = not (rng.random() < 0.08 and len(straight) > 1)
    if not feasible:
        *parts, last = np.sort(rng.choice(straight, min(len(straight), rng.integers(2, 4)), False))
        line[last] = -line[parts].sum(0)
        limit[last] = -limit[parts].sum() - held[parts].sum() * 10 ** rng.uniform(-1.5, 0)

    unit = decades(rng.choice([0, 4, 12]), n) * decades(rng.choice([0, 6]))
    origin = unit * some(0.7) * rng.uniform(-5, 2, n)
    f_unit, g_unit = decades(12), decades(rng.choice([0, 12]), m)
    starts = (
        np.ones(n),
        np.zeros(n),
        z * decades(1, n),
        decades(2, n),
        (z + 0.1) * 10.0 ** rng.uniform(-5, 1),
        rng.normal(size=n) * 3,
        np.where(rng.random(n) < 0.5, low, np.minimum(high, 5)),
    )
    return PlantedRows(
        origin, unit, stack(costs), spring, rest, line, inverse, shift, square, loss, limit,
        f_unit, g_unit, origin + unit * low, origin + unit * high,
        origin + unit * stationary(rare, stack(costs), z, starts[rng.integers(len(starts))]),
        origin + unit * z, mu * f_unit / g_unit, feasible,
    )  # fmt: skip


def plant_batch(seed, count, *kind):
    rng = np.random.default_rng([seed, *kind])
    return jax.tree.map(lambda *a: np.stack(a), *(plant(rng, *kind) for _ in range(count)))
