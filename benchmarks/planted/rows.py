"""Random convex problems with several rows, built around a known KKT point.

Rows may be idle, repeated, sums of others, or met exactly at no price. The slopes of f are chosen
last, to make the point stationary. In some problems one row then contradicts others.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp import Status

from . import runner
from .generator import FALLING, RISING, Curves, Generator, curve, heavy_tailed, stack, stationary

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

    draw = Generator(rng, n)
    decades, some = draw.decades, draw.some

    place = draw.places()
    z, low, high = draw.box(place)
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

    origin, unit = draw.units(12)
    f_unit, g_unit = decades(12), decades(rng.choice([0, 12]), m)
    return PlantedRows(
        origin, unit, stack(costs), spring, rest, line, inverse, shift, square, loss, limit,
        f_unit, g_unit, origin + unit * low, origin + unit * high,
        origin + unit * stationary(rare, stack(costs), z, draw.start(z, low, high)),
        origin + unit * z, mu * f_unit / g_unit, feasible,
    )  # fmt: skip


@functools.partial(jax.jit, static_argnums=3)
def _error(p, x, mu, equalities):
    """The worst of the gap in f, the rows' violations, and each variable's imbalance."""
    z, x, tiny = (p.x - p.origin) / p.unit, jnp.clip(x, p.lower, p.upper), jnp.finfo(float).tiny
    length = jnp.abs(p.x) + p.unit * (z + 0.1)
    df, dg = jax.grad(p.f)(p.x), jax.jacfwd(p.g)(p.x)
    hessian = jax.hessian(lambda y: p.f(y) + p.mu @ p.g(y))(p.x)
    bend = jnp.nan_to_num(jnp.abs(hessian), posinf=0) @ length
    scale = (jnp.abs(df) + jnp.abs(p.mu) @ jnp.abs(dg) + bend) @ length
    gap = jnp.abs(p.f(x) - p.f(p.x)) / (scale + 1e-9 * jnp.abs(p.f(p.x)) + tiny)

    df, dg, g = jax.grad(p.f)(x), jax.jacfwd(p.g)(x), p.g(x)
    violation = jnp.where(jnp.arange(len(g)) < equalities, jnp.abs(g), g)
    violation /= jnp.abs(dg) @ jnp.maximum(length, jnp.abs(x)) + tiny
    push, near = -(df + mu @ dg), 1e-6 * length
    unopposed = jnp.where(push > 0, x < p.upper - near, x > p.lower + near)
    own = jnp.abs(jax.hessian(lambda y: mu @ p.g(y))(x)) @ length
    bend += jnp.nan_to_num(own, posinf=0)  # a variable may be at a row's minimum
    imbalance = jnp.abs(push) / (jnp.abs(df) + jnp.abs(mu) @ jnp.abs(dg) + bend + tiny)
    # Where the rows leave a single point, their slopes vanish, and only x can show it right.
    backward = jnp.maximum(violation.max(), jnp.where(unopposed, imbalance, 0).max())
    return jnp.maximum(gap, jnp.minimum(backward, (abs(x - p.x) / length).max()))


class Rows(runner.Convex):
    """What dense and sparse rows share. The fields of a kind are the arguments of its `plant`."""

    @property
    def label(self):
        return (
            f"{'coupled' if self.coupled else 'separable'}, {'curved' if self.curved else 'linear'}"
        )

    def draw(self, seed, count):
        shape = dataclasses.astuple(self)
        rng = np.random.default_rng([seed, *shape])
        return [self.plant(rng, *shape) for _ in range(count)]

    def status(self, p):
        return Status.SUCCESS if p.feasible else Status.INFEASIBLE


@dataclasses.dataclass(frozen=True)
class Kind(Rows):
    n: int
    rows: int
    equalities: int
    coupled: bool
    curved: bool

    plant = staticmethod(plant)

    def pose(self, p):
        equality = np.arange(self.rows) < self.equalities
        return runner.posed(p, p.f, p.g, (self.coupled, self.curved), equality)

    def error(self, p, x, mu):
        return _error(p, x, mu, self.equalities)
