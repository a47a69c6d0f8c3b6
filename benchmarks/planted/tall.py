"""Convex fits to tall, dense data, with a planted answer. All kinds share one shape and program."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from . import runner

SAMPLES = 1100
KINDS = [
    "independent",
    "correlated",
    "smooth kernel",
    "badly scaled",
    "few free",
    "infinite curvature on a bound",
]


class Fit(NamedTuple):
    design: np.ndarray
    offset: np.ndarray
    impact: np.ndarray
    cost: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    answer: np.ndarray

    def f(self, x):
        z = self.design @ x + self.offset
        power = jnp.where(self.impact > 0, 1.5, 2)
        return jnp.mean(jnp.sqrt(1 + z * z)) + self.impact @ x**power + self.cost @ x

    def g(self, x):
        return jnp.squeeze(self.rows @ x - self.limits)

    def posed(self):
        equality = np.squeeze(np.arange(len(self.limits)) == 0)
        return {"f": self.f, "g": self.g, "x0": self.x0, "upper": self.upper, "equality": equality}

    def error(self, x):
        """The larger of the violation and the gap in f, relative to their terms."""
        g = np.ravel(self.g(x))
        owed = np.r_[abs(g[0]), g[1:]] / (self.rows @ self.answer)
        gap = self.f(x) - self.f(self.answer)
        return max(owed.max(), gap / (1 + np.abs(self.cost) @ self.answer))


def _design(rng, kind, n):
    if kind == "smooth kernel":
        gaps = rng.random((SAMPLES, 1)) - np.linspace(0, 1, n)
        return np.exp(-((gaps / 0.05) ** 2))
    spread = 0 if kind == "independent" else 2.5
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.logspace(0, -spread, n)
    return rng.normal(size=(SAMPLES, n)) @ mixing.T


def draw(rng, kind, n, m):
    design, held = _design(rng, kind, n), 0.9 if kind in ("few free", "smooth kernel") else 0.4
    side = rng.choice([-1, 0, 1], n, p=[held, 0.97 - held, 0.03])
    side[0] = 0
    x, rows = rng.uniform(0.2, 2, n) * (side >= 0), rng.uniform(0.1, 1, (m, n))
    z, impact = rng.normal(size=SAMPLES), np.full(n, 1e-3 * kind.startswith("infinite"))
    binds = (np.arange(m) == 0) | (rng.random(m) < 0.5)
    mu, bounds = binds * rng.uniform(0.01, 0.1, m), side * 10 ** rng.uniform(-5, -2, n)
    slopes = design.T @ (z / np.sqrt(1 + z * z)) / SAMPLES + 1.5 * impact * np.sqrt(x)
    unit = 10 ** rng.uniform(-3, 3, n) if kind == "badly scaled" else np.ones(n)
    return Fit(
        design / unit,
        z - design @ x,
        impact,
        (-slopes - mu @ rows - bounds) / unit,
        rows / unit,
        rows @ x + ~binds * rng.uniform(0.1, 1, m),
        *(a * unit for a in (np.where(side > 0, x, np.inf), rng.random(n), x)),
    )


@dataclasses.dataclass(frozen=True)
class Kind(runner.Kind):
    label: str = dataclasses.field(compare=False)  # so that all share one compilation
    n: int
    rows: int

    accuracy = runner.Accuracy(1e-5, 1e-7)
    pose = staticmethod(Fit.posed)

    def draw(self, seed, count):
        rng = np.random.default_rng([seed, self.n, self.rows, KINDS.index(self.label)])
        return [draw(rng, self.label, self.n, self.rows) for _ in range(count)]

    def error(self, p, x, mu):
        return p.error(x)
