"""Layers: a batch of small solves, through which a loss is differentiated."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy.linalg import null_space
from scipy.optimize import brentq, nnls
from scipy.special import expit

from ..peers.sparse import clarabel_runs
from . import programs

HOURS = 48
BATTERY = programs.battery(None, 3 * HOURS)
SECTORS, SECTOR_LIMIT, RETURN = 5, 0.25, 0.05


class Layer(NamedTuple):
    n: int
    pose: Callable  # from the input y to the arguments of `minimize`
    gradient: Callable  # of weights . x with respect to y, by NumPy and SciPy alone


def _tenth(f, n):
    x0 = jnp.full(n, 0.1)
    return {"f": f, "g": lambda x: x.sum() - n / 10, "x0": x0, "upper": 1, "equality": True}


def capped_simplex(y):
    return _tenth(lambda x: jnp.sum((x - y) ** 2) / 2, y.size)


def soft_top_k(y):
    return _tenth(lambda x: jnp.sum(xlogy(x, x) + xlogy(1 - x, 1 - x) - 2 * y * x), y.size)


def covariance(n):
    rng = np.random.default_rng(1)
    factors = 0.15 * rng.normal(size=(n, 8))
    return 5 * (factors @ factors.T + np.diag(rng.uniform(0.02, 0.1, n)))


def sectors(n):
    return (np.arange(n) % SECTORS == np.arange(SECTORS)[:, None]).astype(float)


def portfolio(y):
    risk, members = covariance(y.size), sectors(y.size)
    return {
        "f": lambda x: x @ risk @ x / 2 - RETURN * y @ x,
        "g": lambda x: {"budget": x.sum() - 1, "sectors": members @ x - SECTOR_LIMIT},
        "x0": jnp.full(y.size, 1 / y.size),
        "equality": {"budget": True, "sectors": False},
    }


def price(y):
    return 50 + 25 * np.sin(np.pi * np.arange(HOURS) / 12) + 10 * y


def bought(x):
    """What the battery takes from the grid."""
    return jnp.subtract(*x.reshape(3, -1)[:2])


def battery_gradient(form, x, weights):
    """Of weights . x in the prices, from the dense KKT system of x's face."""
    free = (x > 0) & (x < form.upper)
    rows, size = form.rows.toarray()[:, free], free.sum()
    matrix = np.block([[np.diag(2 * form.square[free]), rows.T], [rows, 0 * np.eye(len(rows))]])
    change = np.zeros(x.size)
    change[free] = np.linalg.lstsq(matrix, np.r_[weights[free], np.zeros(len(rows))])[0][:size]
    return np.subtract(*change.reshape(3, -1)[1::-1])


def _bought_gradient(y, weights):
    """On the face of Clarabel's answer."""
    form = BATTERY.form(price(y))
    x = next(clarabel_runs(form, tol=1e-12))[1]
    x = np.where(x < 1e-6, 0, np.where(x > form.upper - 1e-6, form.upper, x))
    return 10 * battery_gradient(form, x, np.r_[weights, -weights, 0 * weights])


def _on_one_row(response, rate):
    """For x = response(y - mu), whose slope is rate(x)."""

    def gradient(y, weights):
        mu = brentq(lambda mu: response(y - mu).sum() - y.size / 10, -50, 50, xtol=1e-15)
        slope = rate(response(y - mu))
        return slope * (weights - slope @ weights / slope.sum())

    return gradient


def _portfolio_gradient(y, weights):
    """Lawson and Hanson's method finds the active set, as a least-distance problem."""
    n, risk = y.size, covariance(y.size)
    rows = np.r_[np.ones((1, n)), -np.ones((1, n)), sectors(n), -np.eye(n)]
    limits = np.r_[1, -1 + 1e-12, np.full(SECTORS, SECTOR_LIMIT), np.zeros(n)]
    excess = rows @ np.linalg.solve(risk, RETURN * y) - limits
    normals = -np.linalg.solve(np.linalg.cholesky(risk), rows.T)
    binds = nnls(np.vstack([normals, excess]), np.eye(n + 1)[n])[0] > 0
    along = null_space(np.r_[rows[:1], rows[2:][binds[2:]]])
    return RETURN * along @ np.linalg.solve(along.T @ risk @ along, along.T @ weights)


LAYERS = {
    "capped simplex": Layer(
        500, capped_simplex, _on_one_row(lambda t: np.clip(t, 0, 1), lambda x: (x > 0) & (x < 1))
    ),
    "soft top-k": Layer(
        500, soft_top_k, _on_one_row(lambda t: expit(2 * t), lambda x: 2 * x * (1 - x))
    ),
    "portfolio": Layer(50, portfolio, _portfolio_gradient),
}
# With one that the earlier releases could not solve.
ALL = LAYERS | {"battery": Layer(HOURS, lambda y: BATTERY.pose(price(y)), _bought_gradient)}
