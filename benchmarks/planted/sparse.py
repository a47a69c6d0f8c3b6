"""Random convex problems with many sparse rows, built around a known KKT point.

Rows form groups, chains or a random graph. They may be idle, empty, sums of others, met exactly at
no price, or have a total of zero. In some problems a few of them contradict others.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import runner
from .generator import Curves, Generator, heavy_tailed, stationary
from .rows import Rows

_BLOCK = 4  # variables that f couples


class PlantedSparse(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray
    cost: Curves
    spring: np.ndarray  # f holds (spring . (z - rest))^2 / 2 for each block
    rest: np.ndarray
    row: np.ndarray  # three for each variable, with line z + inverse / (z + shift) + square z^2
    line: np.ndarray
    inverse: np.ndarray
    shift: np.ndarray
    square: np.ndarray
    limit: np.ndarray
    f_unit: float
    g_unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    x: np.ndarray  # the answer, if the rows can all hold
    mu: np.ndarray
    feasible: bool

    def f(self, x, coupled, curved):
        z = (x - self.origin) / self.unit
        stretch = (self.spring * (z - self.rest)).reshape(-1, _BLOCK).sum(1)
        return self.f_unit * (self.cost.total(z) + (stretch @ stretch / 2 if coupled else 0))

    def g(self, x, coupled, curved):
        z = (x - self.origin) / self.unit
        terms = self.line * z
        if curved:
            terms += self.inverse / (z + self.shift) + self.square * z**2
        return self.g_unit * (jnp.zeros_like(self.limit).at[self.row].add(terms) - self.limit)


def _costs(rng, z, slope, straight):
    """Convex curves with these slopes at z."""
    n, kinds = len(z), 6
    kind = rng.integers(kinds, size=n if rng.random() < 0.6 else None)
    falling, offset = (
        slope < 0,
        np.where((z > 0) & (rng.random(n) < 0.6), 0, rng.uniform(0.05, 2, n)),
    )
    exp, log = ~straight & (kind == 0), ~straight & (kind == 1) & falling
    power = ~(straight | exp | log)
    k = np.where(kind % 2, rng.uniform(-4, -0.5, n), rng.uniform(0.1, 0.9, n))
    k = np.where(power, np.where(falling, k, np.where(kind % 2, 2, rng.uniform(1.5, 4, n))), 1)
    rate, shift = exp * np.sign(slope) * rng.uniform(0.1, 3, n), np.where(power, offset, 1)
    return Curves(
        power * slope / k / (z + shift) ** (k - 1), shift, k,
        exp * slope / np.where(exp, rate, 1) / np.exp(rate * z), rate,
        log * slope * (z + offset), np.where(log, offset, 1), straight * slope,
    )  # fmt: skip


def _pattern(rng, n, count):
    """Two of `count` rows for each variable."""
    place, few = np.arange(n) / n, rng.integers(2, count // 2 + 1)
    first, second = (
        (place * (count - few), count - few + rng.integers(few, size=n)),
        (place * (count - 1), place * (count - 1) + 1),
        rng.integers(count, size=(2, n)),
        (count * rng.random(n) ** 3, rng.integers(count, size=n)),
    )[rng.integers(4)]
    first, second = first.astype(int), second.astype(int)
    return np.array([first, np.where(first == second, (second + 1) % count, second)])


def plant(rng, n, m, coupled, curved):
    """The first fifth of the rows are equalities, and linear."""

    draw = Generator(rng, n)
    decades, some = draw.decades, draw.some

    def total(terms):
        return np.bincount(row.ravel(), np.broadcast_to(terms, row.shape).ravel(), m)

    spare, order, equality = m // 20, rng.permutation(m), np.arange(m) < m // 5
    row = order[np.r_[spare + _pattern(rng, n, m - spare), np.zeros((1, n), int)]]
    bent = curved & ~equality & (rng.random(m) < rng.choice([0.3, 1]))
    bent[order[:spare]] = False
    # Each spare row is the sum of a few straight ones, or else empty.
    copied = ~bent & some(rng.choice([0.02, 0.1]), m)
    row[-1] = order[rng.integers(spare, size=m)][row[0]]

    zero_total = ~bent & some(0.03, m)
    emptied = zero_total[row[:-1]].any(0)
    place = draw.places(emptied)
    z, low, high = draw.box(place, emptied)
    weight = heavy_tailed(rng, decades(rng.choice([0, 2, 4]), n))
    shift = np.where((z > 0) & (rng.random(n) < 0.6), 0, rng.uniform(0.05, 2, n))

    def entries():
        return weight * (rng.uniform(0.2, 1, row.shape) if rng.random() < 0.7 else 1)

    signs = np.where(some(0.4, row.shape) & ~zero_total[row], -1, 1)
    line = entries() * signs * np.where(some(0.5, m) & ~zero_total, -1, 1)[row]
    inverse = entries() * (z + shift) ** 2 * bent[row] * (rng.random() < 0.7)
    square = entries() / (z + 0.3) * bent[row] * (rng.random() < 0.4)
    line *= ~((inverse > 0) & (rng.random() < 0.6))
    line[1] *= ~copied[row[1]]
    line[-1], shift = line[0] * copied[row[0]], np.where(inverse.any(0), shift, 1)

    idle = ~equality & ~zero_total & (rng.random(m) < rng.choice([0, 0.3, 0.7]))
    if m > n / 2 and rng.random() < 0.7:  # otherwise more rows bind than there are variables
        idle |= ~equality & (rng.random(m) > n / (3 * m))
    mu = decades(2, m) * np.where(equality, rng.choice([-1, 1], m), 1) * ~idle * ~some(0.15, m)
    price = line - inverse / (z + shift) ** 2 + 2 * square * z
    held = total(np.abs(price) * (z + 0.1))
    limit = total(line * z + inverse / (z + shift) + square * z**2)
    limit += idle * np.where(held > 0, held, 1) * decades(3, m) / 30

    spring = coupled * rng.normal(size=n) * np.sqrt(weight) * decades(2) / 2
    rest = z + rng.normal(size=n) * 0.3
    pull = spring * np.repeat((spring * (z - rest)).reshape(-1, _BLOCK).sum(1), _BLOCK)
    slopes = -place * weight * decades(1, n) / 4 - (mu[row] * price).sum(0) - pull
    # A U-shaped cost, where the slope needed is small or by chance.
    own = np.where((abs(slopes) > weight / 100) & (rng.random(n) < 0.8), slopes, weight)
    straight = rng.random(n) < rng.choice([0, 0, 0.05, 0.3, 1])
    cost = _costs(rng, z, own, straight)
    cost = cost._replace(line=cost.line + slopes - own)
    high = np.where(straight, np.minimum(high, z + 100), high)  # or a tie might have no end

    parts = np.zeros(m, bool)
    parts[row[0, copied[row[0]] & (row[-1] == row[-1, np.argmax(copied[row[0]])])]] = True
    feasible = not (rng.random() < 0.16 and parts.any())
    if not feasible:
        last = row[-1, np.argmax(copied[row[0]])]
        line[-1] = np.where(row[-1] == last, -line[-1], line[-1])
        limit[last] = -limit[parts].sum() - held[parts].sum() * 10 ** rng.uniform(-1.5, 0)

    origin, unit = draw.units(8)
    origin *= ~emptied
    f_unit, g_unit = decades(12), decades(rng.choice([0, 12]), m)
    return PlantedSparse(
        origin, unit, cost, spring, rest, row, line, inverse, shift, square, limit,
        f_unit, g_unit, origin + unit * low, origin + unit * high,
        origin + unit * stationary(rng, cost, z, draw.start(z, low, high, wild=False)),
        origin + unit * z, mu * f_unit / g_unit, feasible,
    )  # fmt: skip


@jax.jit
def _slopes(p, x, length):
    """Of f, and the size of its curvature over a length."""
    own = jax.jvp(jax.grad(lambda y: p.f(y, False, True)), (x,), (length,))[1]
    springs = p._replace(spring=abs(p.spring))  # so that their terms do not cancel
    coupled = jax.grad(lambda y: springs.f(y, True, True) - springs.f(y, False, True))
    bend = abs(own) + abs(jax.jvp(coupled, (x,), (length,))[1])
    return jax.grad(p.f)(x, True, True), bend


@np.errstate(all="ignore")
def _error(p, x, mu):
    """The worst of the gap in f, the rows' violations, and each variable's imbalance."""
    count, tiny, x = len(p.limit), np.finfo(float).tiny, np.clip(x, p.lower, p.upper)
    length = np.abs(p.x) + p.x - p.origin + 0.1 * p.unit

    def entries(x):
        z = (x - p.origin) / p.unit
        first = p.line - p.inverse / (z + p.shift) ** 2 + 2 * p.square * z
        second = 2 * p.inverse / (z + p.shift) ** 3 + 2 * p.square
        return first * p.g_unit[p.row] / p.unit, second * p.g_unit[p.row] / p.unit**2

    (df, bend), (dg, curvature) = _slopes(p, p.x, length), entries(p.x)
    bend = np.nan_to_num(np.abs(bend), posinf=0) + (p.mu[p.row] * curvature).sum(0) * length
    scale = (np.abs(df) + np.abs(p.mu[p.row] * dg).sum(0) + bend) @ length
    f, least = (p.f(y, True, True) for y in (x, p.x))
    gap = np.abs(f - least) / (scale + 1e-9 * np.abs(least) + tiny)

    df, dg, g = _slopes(p, x, length)[0], entries(x)[0], p.g(x, True, True)
    # With the curvature, for a row that is at its own least value.
    terms = (np.abs(dg) + curvature * length) * np.maximum(length, np.abs(x))
    held = np.bincount(p.row.ravel(), terms.ravel(), count)
    violation = np.where(np.arange(count) < count // 5, np.abs(g), g) / (held + tiny)
    push, near = -(df + (mu[p.row] * dg).sum(0)), 1e-6 * np.maximum(length, np.abs(x))
    unopposed = np.where(push > 0, x < p.upper - near, x > p.lower + near)
    bend += (np.abs(mu[p.row]) * curvature).sum(0) * length  # a variable may be at a row's minimum
    # Beside a pole of a row, rounding the answer to float32 changes its slope by this much.
    digit = np.abs(np.spacing(np.float32(x))) / 2 * (x == np.float32(x)).all()
    push = np.fmax(np.abs(push) - np.abs((mu[p.row] * entries(x)[1]).sum(0)) * digit, 0)
    imbalance = push / (np.abs(df) + np.abs(mu[p.row] * dg).sum(0) + bend + tiny)
    # Where the rows leave a single point, their slopes vanish, and only x can show it right.
    imbalance = np.where(unopposed, np.minimum(imbalance, abs(x - p.x) / length), 0)
    return max(gap, violation.max(), imbalance.max())


@dataclasses.dataclass(frozen=True)
class Kind(Rows):
    n: int
    rows: int
    coupled: bool
    curved: bool

    accuracy = runner.Accuracy(1e-4, 1e-6)
    plant = staticmethod(plant)

    def pose(self, p):
        equality = np.arange(self.rows) < self.rows // 5
        return runner.posed(p, p.f, p.g, (self.coupled, self.curved), equality)

    def error(self, p, x, mu):
        return _error(p, x, mu)
