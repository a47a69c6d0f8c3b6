"""What all planted problems are drawn from: convex curves, boxes, units and starts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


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


class Generator(NamedTuple):
    """For n variables, which are z in their own units, and x = origin + unit z to the solver."""

    rng: np.random.Generator
    n: int

    def decades(self, span, size=None):
        return 10.0 ** self.rng.uniform(-span / 2, span / 2, size)

    def some(self, chance, size=None):
        """A mask that is empty in half of the problems."""
        return self.rng.random(size or self.n) < chance * (self.rng.random() < 0.5)

    def places(self, empty=False):
        """-1 for a variable on its lower bound, 1 on its upper, and 0 between them."""
        return np.where(self.some(0.4) | empty, -1, np.where(self.some(0.3), 1, 0))

    def box(self, place, empty=False, may_be_zero=True):
        """The answer z, and its bounds."""
        rng, n = self
        zero = empty | ((place < 0) & (rng.random(n) < 0.7) & may_be_zero)
        z = np.where(zero, 0, self.decades(1.5, n) / 2)
        low = np.where(place < 0, z, z * rng.random(n) * self.some(0.6))
        high = np.where(place > 0, z, np.where(self.some(0.7), z + self.decades(2, n), np.inf))
        return z, low, high

    def units(self, span):
        """The origin and the unit of each variable. The units span up to so many decades."""
        rng, n = self
        unit = self.decades(rng.choice([0, 4, span]), n) * self.decades(rng.choice([0, 6]))
        return unit * self.some(0.7) * rng.uniform(-5, 2, n), unit

    def start(self, z, low, high, wild=True):
        """A `wild` one may be far too small, or outside the box."""
        rng, n = self
        starts = [np.ones(n), np.zeros(n), z * self.decades(1, n), self.decades(2, n)]
        starts += [(z + 0.1) * 10.0 ** rng.uniform(-5 if wild else -3, 1)]
        starts += [rng.normal(size=n) * 3] if wild else []
        starts += [np.where(rng.random(n) < 0.5, low, np.minimum(high, 5))]
        return starts[rng.integers(len(starts))]
