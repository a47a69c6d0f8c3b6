"""Small quadratic programs with a planted answer. All kinds share one shape, and so one program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxfp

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

    def solve(self):
        one = self.limits.shape == (1,)

        def g(x):
            return jnp.squeeze(self.rows @ x - self.limits)

        equality = False if one else np.arange(len(self.limits)) < EQUALITIES
        box = {"lower": self.lower, "upper": self.upper}
        return jaxfp.minimize(self.f, g, self.x0, equality=equality, **box)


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


def is_optimal(kind, p, x, mu, tol):
    size = np.abs(x) + np.abs(p.answer)
    g, scale = p.rows @ x - p.limits, np.abs(p.rows) @ size + np.abs(p.limits)
    equality = (np.arange(len(g)) < EQUALITIES) & (len(g) > 1)
    if (np.where(equality, np.abs(g), g) > tol * scale).any():
        return False
    if kind != "not convex":
        return p.f(x) - p.f(p.answer) <= tol * (np.abs(p.cost) @ size)
    # A local minimum: stationary, and convex along its face.
    free, slope = (x > p.lower + tol) & (x < p.upper - tol), p.hessian @ x + p.cost + mu @ p.rows
    along = np.eye(len(x))[:, free]
    normals = p.rows[equality | (mu != 0)] @ along
    along = along - along @ np.linalg.pinv(normals) @ normals
    least = np.linalg.eigvalsh(along.T @ p.hessian @ along).min(initial=0)
    return np.abs(np.clip(x - slope, p.lower, p.upper) - x).max() <= 10 * tol and least > -tol
