"""Random convex problems built around a known KKT point, which is then the optimum.

Each variable has its own unit, origin, weight, family of cost and of resource use,
and place in its box. The weights of g are chosen last, to make the point stationary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_RANK = 6  # terms that couple the variables


class Curves(NamedTuple):
    """Per variable: power (z + shift)^exponent + exp exp(rate z) + log log(z + floor) + line z."""

    power: np.ndarray
    shift: np.ndarray
    exponent: np.ndarray
    exp: np.ndarray
    rate: np.ndarray
    log: np.ndarray
    floor: np.ndarray
    line: np.ndarray

    def total(self, z):
        terms = self.power * (z + self.shift) ** self.exponent + self.exp * jnp.exp(self.rate * z)
        return jnp.sum(terms + self.log * jnp.log(z + self.floor) + self.line * z)

    def slopes(self, z):
        power = self.power * self.exponent * (z + self.shift) ** (self.exponent - 1)
        exp = self.exp * self.rate * np.exp(self.rate * z)
        return power + exp + self.log / (z + self.floor) + self.line


class Planted(NamedTuple):
    origin: np.ndarray
    unit: np.ndarray
    cost: Curves
    use: Curves
    cover: np.ndarray  # f holds sum(miss exp(-cover z)) and |spring (z - rest)|^2 / 2
    miss: np.ndarray
    spring: np.ndarray
    rest: np.ndarray
    loss: np.ndarray  # g holds |loss z|^2 / 2
    f_unit: float
    f_offset: float
    g_unit: float
    budget: float
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    x: np.ndarray  # the answer
    mu: float

    def f(self, x, coupled=True):
        z = (x - self.origin) / self.unit
        value = self.cost.total(z)
        if coupled:
            value += jnp.sum(self.miss * jnp.exp(-self.cover @ z))
            value += jnp.sum((self.spring @ (z - self.rest)) ** 2) / 2
        return self.f_unit * value + self.f_offset

    def g(self, x, coupled=True):
        z = (x - self.origin) / self.unit
        value = self.use.total(z) + (jnp.sum((self.loss @ z) ** 2) / 2 if coupled else 0)
        return self.g_unit * (value - self.budget)

    def linear_g(self, x, coupled=True):
        """g of a problem planted as linear, in a form that shows it."""
        return self.g_unit * (self.use.line @ ((x - self.origin) / self.unit) - self.budget)


FALLING = ("reciprocal", "root", "log", "exp", "line")
RISING = ("line", "power", "exp")


def curve(rng, kind, z, slope):
    """One convex curve with the given slope at z. Returns its fields and its value there."""
    c = dict.fromkeys(Curves._fields, 0) | {"shift": 1, "exponent": 1, "floor": 1}
    if kind == "line" or slope == 0:
        return c | {"line": slope}, slope * z
    offset = 0 if z > 0 and rng.random() < 0.6 else rng.uniform(0.05, 2)
    if kind == "exp":
        rate = np.sign(slope) * rng.uniform(0.1, 3)
        return c | {"exp": slope / rate / np.exp(rate * z), "rate": rate}, slope / rate
    if kind == "log":
        weight = slope * (z + offset)
        return c | {"log": weight, "floor": offset}, weight * np.log(z + offset)
    k = rng.uniform(*{"reciprocal": (-6, -0.5), "root": (0.1, 0.9), "power": (1.5, 4)}[kind])
    weight = slope / k / (z + offset) ** (k - 1)
    return c | {"power": weight, "shift": offset, "exponent": k}, slope * (z + offset) / k


def stack(curves):
    return Curves(*(np.array([c[name] for c in curves], float) for name in Curves._fields))


def heavy_tailed(rng, usual):
    """In one problem of ten, sorted weights from a Pareto law that may have no mean."""
    weights = np.sort(1 + rng.pareto(rng.uniform(0.5, 1.5), len(usual)))[:: rng.choice([-1, 1])]
    return weights if rng.random() < 0.1 else usual


def stationary(rng, costs, answer, usual):
    """In one problem of ten, a start at the answer, or where each cost that can be is least."""
    if rng.random() > 0.1:
        return usual
    low, high = np.full(len(usual), 1e-3), np.full(len(usual), 30.0)
    turns = (costs.slopes(low) < 0) & (costs.slopes(high) > 0)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = np.where(costs.slopes(middle) < 0, (middle, high), (low, middle))
    return np.where(turns & (rng.random() < 0.7), low, answer)


def plant(rng, n, coupled, equality, linear=False):
    linear |= equality  # or the problem would not be convex
    (rare,) = rng.spawn(1)

    def decades(span, size=None):
        return 10.0 ** rng.uniform(-span / 2, span / 2, size)

    def some(chance):
        """A mask that is empty in half of the problems."""
        return rng.random(n) < chance * (rng.random() < 0.5)

    # -1: on the lower bound; 1: on the upper; 0: between them.
    place = np.where(some(0.4), -1, np.where(some(0.3), 1, 0))
    if rng.random() < 0.03:
        place = rng.choice([-1, 1], n)
    frozen = some(0.1)
    others = np.arange(n) > 0  # the first variable always holds some of the resource
    frozen &= others
    z = np.where((place < 0) & (rng.random(n) < 0.7) & others, 0, decades(1.5, n) / 2)
    low = np.where((place < 0) | frozen, z, z * rng.random(n) * some(0.6))
    high = np.where(some(0.7), z + decades(2, n), np.inf)
    high = np.where((place > 0) | frozen, z, high)
    slack = not equality and rng.random() < 0.12
    weight = heavy_tailed(rare, decades(rng.choice([0, 2, 6]), n))

    cover, spring, loss = np.zeros((3, _RANK, n))
    miss, rest = np.zeros(_RANK), z + rng.normal(size=n) * 0.3
    if coupled:
        strength, style = decades(2) * np.sqrt(weight), rng.integers(4)
        sparse = rng.random((_RANK, n)) < rng.uniform(0.3, 1)
        if style in (0, 3):
            cover = sparse * rng.random((_RANK, n)) * strength / strength.max() * 4 / n
            miss = decades(1, _RANK) * weight.max() * n / 4
        if style in (1, 3):
            spring = sparse * rng.normal(size=(_RANK, n)) * strength / 2
        if style == 2 and linear:
            spring = sparse * rng.random((_RANK, n)) * strength / 2
        elif style == 2:
            loss = sparse * rng.random((_RANK, n)) * strength / np.sqrt(n)
    pull = -cover.T @ (miss * np.exp(-cover @ z)) + spring.T @ (spring @ (z - rest))

    falling = rng.random(n) < rng.choice([1, 1, 0, 0.5])
    mixed, curved = rng.random() < 0.7, not linear and rng.random() < 0.5
    ignored, u_shaped, worthless = some(0.15) & others, some(0.3), some(0.2) & (place < 0)
    shared = rng.integers(15)
    costs, uses, used = [], [], np.sum((loss @ z) ** 2) / 2
    for j in range(n):
        kinds = FALLING if falling[j] else RISING
        kind = kinds[(rng.integers(15) if mixed else shared) % len(kinds)]
        unpriced = slack or ignored[j]
        if kind == "line" and place[j] == 0 and (unpriced or (not curved and j > 0)):
            kind = "exp"  # a second straight line in balance would make the answer ambiguous
        slope = 0 if worthless[j] else weight[j] * (-1 if falling[j] else 1)
        cost = curve(rng, kind, z[j], slope)[0]
        margin = -place[j] * weight[j] * decades(1) / 4  # the Lagrangian's slope
        if unpriced:
            extra = margin - slope - pull[j] - (0 if slack else (loss.T @ (loss @ z))[j])
        else:
            extra = -slope * rng.uniform(0.2, 2) * (u_shaped[j] and kind != "line")
        cost["line"] += extra
        price = margin - slope - extra - pull[j] - (loss.T @ (loss @ z))[j]
        if unpriced:
            price = 0 if ignored[j] else weight[j]
        shape = rng.choice(RISING if price > 0 else FALLING) if curved else "line"
        use, value = curve(rng, shape, z[j], price)
        costs.append(cost), uses.append(use)
        used += value

    unit = decades(rng.choice([0, 4, 12]), n) * decades(rng.choice([0, 6]))
    origin = unit * some(0.7) * rng.uniform(-5, 2, n)
    f_unit, g_unit = decades(12), decades(12) * (rng.choice([-1, 1]) if equality else 1)
    starts = (
        np.ones(n),
        np.zeros(n),
        z * decades(1, n),
        decades(2, n),
        (z + 0.1) * 10.0 ** rng.uniform(-5, 1),
        rng.normal(size=n) * 3,
        np.where(rng.random(n) < 0.5, low, np.minimum(high, 5)),
    )
    return Planted(
        origin, unit, stack(costs), stack(uses), cover, miss, spring, rest, loss,
        f_unit, f_unit * weight.sum() * rng.choice([0, 0, 1, 1e3]), g_unit,
        used + slack * weight.sum() * decades(3),
        origin + unit * low, origin + unit * high,
        origin + unit * stationary(rare, stack(costs), z, starts[rng.integers(len(starts))]),
        origin + unit * z, 0.0 if slack else f_unit / g_unit,
    )  # fmt: skip


def plant_batch(seed, count, n, coupled, equality, linear=False):
    rng = np.random.default_rng([seed, n, coupled, equality])
    return jax.tree.map(
        lambda *a: np.stack(a), *(plant(rng, n, coupled, equality, linear) for _ in range(count))
    )
