"""Small quadratic programs with a planted answer. All kinds share one shape, and so one program."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfp import Status

from . import runner

EQUALITIES = 2
KINDS = [
    "plain",
    "ill-conditioned",
    "low rank",
    "linear",
    "badly scaled",
    "degenerate",
    "redundant rows",
    "far start",
    "not convex",
    "infeasible",
    "unbounded",
]


class Program(NamedTuple):
    hessian: np.ndarray
    cost: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    answer: np.ndarray

    def f(self, x):
        return x @ self.hessian @ x / 2 + self.cost @ x

    def g(self, x):
        return jnp.squeeze(self.rows @ x - self.limits)

    @property
    def equality(self):
        return len(self.limits) > 1 and np.arange(len(self.limits)) < EQUALITIES


def _hessian(rng, kind, n):
    values = 10 ** rng.uniform(-6 if kind == "ill-conditioned" else -1, 0, n)
    values[{"low rank": n // 4, "linear": 0}.get(kind, n) :] = 0
    values[: n // 4] *= -1 if kind == "not convex" else 1
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * values @ basis.T


def draw(rng, kind, n, m):
    hessian, x = _hessian(rng, kind, n), rng.uniform(0.2, 2, n)
    rows = rng.uniform(-0.3, 1, (m, n)) * (rng.random((m, n)) < 0.7)
    side = rng.choice([-1, 0, 1], n, p=[0.4, 0.45, 0.15])
    x[side < 0] = 0
    lower, upper = np.zeros(n), np.where(side > 0, x, 4.0)
    if kind != "not convex":
        lower[(side == 0) & (rng.random(n) < 0.2)] = -np.inf
        upper[(side <= 0) & (rng.random(n) < 0.5)] = np.inf
    binds = (np.arange(m) < EQUALITIES) | (rng.random(m) < 0.5)
    if kind == "redundant rows" and m > 3:
        rows[1], rows[3], binds[2:4] = 2 * rows[0], rows[2] + rows[0], True
    weak = 0.5 if kind == "degenerate" else 0
    mu, bounds = (
        a * rng.uniform(0.1, 1, a.size) * (rng.random(a.size) >= weak) for a in (binds, side)
    )
    cost = -hessian @ x - mu @ rows - bounds
    limits = rows @ x + ~binds * rng.uniform(0.1, 1, m)
    if kind == "infeasible":
        rows[-1], lower = np.abs(rows[-1]), np.maximum(lower, 0)
        limits[-1] = -rng.uniform(0.01, 1)
    if kind == "unbounded":
        hessian[0], hessian[:, 0], rows[:, 0], cost[0], upper[0] = 0, 0, 0, -1, np.inf
        limits = rows @ x
    x0 = rng.uniform(0, 1e3 if kind == "far start" else 1, n) * (rng.random() < 0.8)
    spread = 3 * (kind == "badly scaled")
    unit, of_rows, of_f = (10 ** rng.uniform(-spread, spread, k) for k in (n, m, 1))
    return Program(
        of_f * hessian / unit / unit[:, None],
        of_f * cost / unit,
        of_rows[:, None] * rows / unit,
        of_rows * limits,
        *(a * unit for a in (lower, upper, x0, x)),
    )


@dataclasses.dataclass(frozen=True)
class Kind(runner.Kind):
    label: str = dataclasses.field(compare=False)  # so that all share one compilation
    n: int
    rows: int

    accuracy = runner.Accuracy(1e-5, 1e-7)

    def draw(self, seed, count):
        rng = np.random.default_rng([seed, self.n, self.rows, KINDS.index(self.label)])
        return [draw(rng, self.label, self.n, self.rows) for _ in range(count)]

    def pose(self, p):
        return runner.posed(p, p.f, p.g, (), p.equality)

    def status(self, p):
        solvable = self.label not in ("infeasible", "unbounded")
        return Status.SUCCESS if solvable else Status[self.label.upper()]

    def error(self, p, x, mu):
        size, g, mu = np.abs(x) + np.abs(p.answer), p.rows @ x - p.limits, np.ravel(mu)
        owed = np.where(p.equality, np.abs(g), g) / (
            np.abs(p.rows) @ size + np.abs(p.limits) + 1e-300
        )
        if self.label != "not convex":
            return max(owed.max(), (p.f(x) - p.f(p.answer)) / (np.abs(p.cost) @ size + 1e-300))
        # A local minimum: stationary, and convex along its face.
        slope, near = p.hessian @ x + p.cost + mu @ p.rows, self.accuracy.float64
        along = np.eye(len(x))[:, (x > p.lower + near) & (x < p.upper - near)]
        normals = p.rows[p.equality | (mu != 0)] @ along
        along = along - along @ np.linalg.pinv(normals) @ normals
        least = np.linalg.eigvalsh(along.T @ p.hessian @ along).min(initial=0)
        return max(owed.max(), np.abs(np.clip(x - slope, p.lower, p.upper) - x).max() / 10, -least)
