"""Random convex problems built around a known KKT point, which is then the optimum.

Each variable has its own unit, origin, weight, family of cost and of resource use,
and place in its box. The weights of g are chosen last, to make the point stationary.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import runner
from .generator import FALLING, RISING, Curves, Generator, curve, heavy_tailed, stack, stationary

_RANK = 6  # terms that couple the variables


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


def plant(rng, n, coupled, equality, linear=False):
    linear |= equality  # or the problem would not be convex
    (rare,) = rng.spawn(1)

    draw = Generator(rng, n)
    decades, some = draw.decades, draw.some

    place = draw.places()
    if rng.random() < 0.03:
        place = rng.choice([-1, 1], n)
    frozen = some(0.1)
    others = np.arange(n) > 0  # the first variable always holds some of the resource
    frozen &= others
    z, low, high = draw.box(place, may_be_zero=others)
    low, high = np.where(frozen, z, (low, high))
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

    origin, unit = draw.units(12)
    f_unit, g_unit = decades(12), decades(12) * (rng.choice([-1, 1]) if equality else 1)
    start = draw.start(z, low, high)
    return Planted(
        origin, unit, stack(costs), stack(uses), cover, miss, spring, rest, loss,
        f_unit, f_unit * weight.sum() * rng.choice([0, 0, 1, 1e3]), g_unit,
        used + slack * weight.sum() * decades(3),
        origin + unit * low, origin + unit * high,
        origin + unit * stationary(rare, stack(costs), z, start),
        origin + unit * z, 0.0 if slack else f_unit / g_unit,
    )  # fmt: skip


@functools.partial(jax.jit, static_argnums=3)
def _error(p, x, mu, equality):
    """The worst of the gap in f, the violation, and each variable's imbalance."""
    z, x = (p.x - p.origin) / p.unit, jnp.clip(x, p.lower, p.upper)
    length = jnp.abs(p.x) + p.unit * (z + 0.1)
    moving = p.lower < p.upper

    def slopes(y):
        return (jnp.where(moving, jax.grad(fn)(y), 0) for fn in (p.f, p.g))

    df, dg = slopes(p.x)
    hessian = jax.hessian(lambda y: p.f(y) + p.mu * p.g(y))(p.x)
    bend = jnp.where(moving, jnp.nan_to_num(jnp.abs(hessian), posinf=0) @ length, 0)
    tiny = jnp.finfo(float).tiny
    rounding = 1e-9 * jnp.abs(p.f(p.x))
    # Rounded data leave the planted point off its row, at a price between these two multipliers.
    gap = jnp.abs(p.f(x) - p.f(p.x)) - jnp.maximum(abs(p.mu), abs(mu)) * abs(p.g(p.x))
    gap /= jnp.sum((jnp.abs(df) + bend) * length) + rounding + tiny
    violation = jnp.abs(p.g(x)) if equality else jnp.maximum(p.g(x), 0)
    violation /= jnp.sum(jnp.abs(dg) * length) + jnp.abs(p.g_unit * p.budget) * 1e-3 + tiny

    # A variable too light to show in f must be in balance all the same.
    df, dg = slopes(x)
    push, near = -(df + mu * dg), 1e-6 * length
    unopposed = jnp.where(push > 0, x < p.upper - near, x > p.lower + near)
    imbalance = jnp.where(
        unopposed, jnp.abs(push) / (jnp.abs(df) + jnp.abs(mu * dg) + bend + tiny), 0
    )
    return jnp.max(jnp.array([gap, violation, imbalance.max()]))


@dataclasses.dataclass(frozen=True)
class Kind(runner.Convex):
    """An unproven problem is separable, but written as if coupled.

    A branching one is coupled, and written as if it might have a kink, which is how the solver sees
    every NumPy function.
    """

    n: int
    structure: str  # "separable", "unproven", "coupled" or "branching"
    constraint: str  # "curved", "linear" or "equality", which is linear too

    @property
    def label(self):
        return f"{self.structure}, {'curved' if self.constraint == 'curved' else 'linear'}"

    def draw(self, seed, count):
        shape = self.n, self.structure in ("coupled", "branching"), self.constraint == "equality"
        rng = np.random.default_rng([seed, *shape])
        return [plant(rng, *shape, self.constraint == "linear") for _ in range(count)]

    def pose(self, p):
        f = (lambda x, _: p.f(x) + 0 * abs(x[0])) if self.structure == "branching" else p.f
        g = p.g if self.constraint == "curved" else p.linear_g
        return runner.posed(
            p, f, g, (self.structure != "separable",), self.constraint == "equality"
        )

    def error(self, p, x, mu):
        return _error(p, x, mu, self.constraint == "equality")
