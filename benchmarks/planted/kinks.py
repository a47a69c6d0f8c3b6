"""Random convex problems with kinks in single variables, built around a known KKT point.

Each variable's cost is a smooth part and a broken line, which `WRITINGS` spells in several ways.
Rows may also charge for the distance from one of its kinks. Some problems have whole numbers, or
no curvature, or every variable on a kink, since real tables do.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import runner
from .generator import Generator


def _by_table(z, kinks, jumps):
    ends = jnp.hstack([kinks[:, :1] - 64, kinks, kinks[:, -1:] + 64])
    values = jnp.sum(jumps[:, None] * jnp.maximum(ends[..., None] - kinks[:, None], 0), -1)
    return jax.vmap(jnp.interp)(z, ends, values)


def _by_lines(z, kinks, jumps):
    slopes, offsets = (jnp.pad(a.cumsum(1), ((0, 0), (1, 0))) for a in (jumps, jumps * kinks))
    return jnp.max(slopes * z[:, None] - offsets, axis=1)


def _by_index(z, kinks, jumps):
    owner = np.repeat(np.arange(len(z)), kinks.shape[1])
    return jumps.ravel() * jax.nn.relu(z[owner] - kinks.ravel())


# Each adds up to sum(jumps max(z - kinks, 0)).
WRITINGS = {
    "abs": lambda z, k, j: j * (abs(z[:, None] - k) + z[:, None] - k) / 2,
    "minimum": lambda z, k, j: j.T * (z - jnp.minimum(z, k.T)),
    "where": lambda z, k, j: jnp.where(z[:, None] > k, j * (z[:, None] - k), 0),
    "interp": _by_table,
    "max of lines": _by_lines,
    "indexed relu": _by_index,
}


class PlantedKinks(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray
    kinks: np.ndarray
    jumps: np.ndarray
    cost: np.ndarray  # f also holds cost z + square z^2 / 2 - log log(1 + z) + |spring z|^2 / 2
    square: np.ndarray
    log: np.ndarray
    spring: np.ndarray
    line: np.ndarray  # the rows hold line z + turnover |z - old|
    turnover: np.ndarray
    old: np.ndarray
    limit: np.ndarray
    f_unit: float
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    x: np.ndarray  # an answer
    held: np.ndarray  # on a kink, with slopes that point to it from both sides
    scale: float  # of f

    def f(self, x, kind):
        z = (x - self.origin) / self.unit
        value = jnp.sum(self.cost * z + self.square * z**2 / 2 - self.log * jnp.log1p(z))
        value += jnp.sum(WRITINGS[kind.writing](z, self.kinks, self.jumps))
        return self.f_unit * (value + (jnp.sum((self.spring @ z) ** 2) / 2 if kind.coupled else 0))

    def g(self, x, kind):
        z = (x - self.origin) / self.unit
        turnover = self.turnover @ abs(z - self.old) if kind.rows > kind.equalities else 0
        return self.line @ z + turnover - self.limit


def plant(rng, kind):
    n, count, m = kind.n, kind.kinks, kind.rows

    decades = Generator(rng, n).decades

    whole, index = rng.random() < 0.3, np.arange(n)
    gaps = rng.integers(1, 4, (n, count)) if whole else rng.exponential(2, (n, count)) + 1e-2
    kinks = gaps.cumsum(1) / 2 ** np.round(np.log2(count))
    weight = decades(rng.choice([0, 2]), n)
    jumps = weight[:, None] * decades(1, (n, count)) / count * decades(2)
    at, on = rng.integers(count, size=n), rng.random(n) < rng.choice([0.2, 0.6, 1])
    old = kinks[index, at]
    z = np.where(on, old, rng.uniform(0, 1.2, n) * kinks[:, -1])
    place = np.where(on, 0, rng.choice([-1, 0, 1], n, p=[0.15, 0.75, 0.1]))
    low = np.where(place < 0, z, 0)
    high = np.where(place > 0, z, np.where(rng.random(n) < 0.5, z + decades(1, n), 30))

    curved = rng.random(n) < rng.choice([0, 0.5, 1, 1])
    square, log = (weight * curved * decades(1, n) * (rng.random() < p) for p in (0.8, 0.3))
    spring = rng.normal(size=(4, n)) * np.sqrt(weight) * decades(1) / 2 * kind.coupled
    used = (rng.random((m, n)) < min(1, 4 / m)) | (np.arange(m)[:, None] % n == index)
    line = used * (1.0 if whole else weight * rng.uniform(0.2, 1, (m, n)))
    equality = np.arange(m) < kind.equalities
    charged = ~equality & (rng.random(m) < 0.5)
    turnover = line * charged[:, None]
    line = line * np.where(charged, rng.choice([0, 0.5], m), rng.choice([-1, 1, 1], m))[:, None]
    idle = ~equality & (rng.random(m) < 0.25)
    mu = decades(1, m) * np.where(equality, rng.choice([-1, 1], m), ~idle)
    limit = line @ z + turnover @ abs(z - old) + idle * (used @ weight) * decades(2, m) / 10

    part = rng.uniform(0.05, 0.95, n)  # of each jump, that balances a variable on a kink
    slopes = square * z - log / (1 + z) + spring.T @ (spring @ z) + mu @ line
    slopes += (jumps * (kinks < z[:, None])).sum(1) + on * part * jumps[index, at]
    slopes += mu @ turnover * np.where(on, 2 * part - 1, np.sign(z - old))
    cost = -slopes - place * weight * decades(1, n) / 4

    unit = np.ones(n) if whole else decades(rng.choice([0, 4]), n) * decades(rng.choice([0, 6]))
    origin, f_unit = unit * (rng.random() < 0.3) * rng.integers(-5, 3, n), decades(8)
    starts = np.ones(n), np.zeros(n), old, z, z * decades(1, n), kinks[:, 0], high
    start = starts[rng.integers(len(starts))]
    scale = f_unit * (abs(cost) + abs(slopes) + jumps.sum(1)) @ (z + 1)
    return PlantedKinks(
        origin, unit, kinks, jumps, cost, square, log, spring, line, turnover, old, limit, f_unit,
        *(origin + unit * a for a in (low, high, start, z)), on, scale,
    )  # fmt: skip


@functools.partial(jax.jit, static_argnums=2)
def _error(p, x, kind):
    """The worst of the gap in f, the rows' violations, and the error in x where that is unique."""
    length = abs(p.x - p.origin) / p.unit + 1
    g = p.g(x, kind) / ((abs(p.line) + p.turnover) @ length)
    violation = jnp.where(jnp.arange(kind.rows) < kind.equalities, abs(g), g).max()
    unique = p.held | (p.square + p.log > 0)
    distance = jnp.where(unique, abs(x - p.x) / p.unit / length, 0).max()
    gap = abs(p.f(x, kind) - p.f(p.x, kind)) / p.scale
    return jnp.max(jnp.array([gap, violation, distance / 10]))


@dataclasses.dataclass(frozen=True)
class Kind(runner.Kind):
    n: int
    kinks: int  # in each variable
    rows: int
    equalities: int
    coupled: bool
    writing: str

    @property
    def label(self):
        structure = "coupled" if self.coupled else "separable"
        return f"{structure}, {self.rows} rows, {self.kinks} kinks by {self.writing}"

    def draw(self, seed, count):
        rng = np.random.default_rng([seed, *dataclasses.astuple(self)[:5]])
        return [plant(rng, self) for _ in range(count)]

    def pose(self, p):
        f, g = (functools.partial(a, kind=self) for a in (p.f, p.g))
        return runner.posed(p, f, g, (), np.arange(self.rows) < self.equalities)

    def error(self, p, x, mu):
        return _error(p, x, self)
