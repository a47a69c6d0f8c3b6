"""Separable families with several dense rows, each also in the forms that the peers take."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxfp


class Variances(NamedTuple):
    """The least cost at which each of several variances meets its limit."""

    cost: np.ndarray
    a: np.ndarray
    limit: np.ndarray
    equality = False

    @classmethod
    def draw(cls, rng, n, m):
        a = np.exp(rng.normal(size=(m, n)))
        return cls(rng.uniform(1, 5, n), a, a.sum(1) / rng.uniform(9, 11, m))

    def box(self):
        return 0 * self.cost + 10, 2.0, 100.0

    def f(self, x):
        return jnp.sum(self.cost * x)

    def g(self, x):
        return jnp.sum(self.a / x, axis=1) - self.limit

    def symbolic(self, casadi, x):
        return casadi.dot(self.cost, x), casadi.mtimes(self.a, 1 / x) - self.limit

    def conic(self, clarabel):
        """With t x >= 1 as the cone |(x - t, 2)| <= x + t."""
        (m, n), eye = self.a.shape, sparse.identity(len(self.cost))
        cone = [sparse.kron(eye, [[-1], [side], [0]]) for side in (-1, 1)]
        return (
            np.r_[self.cost, np.zeros(n)],
            [[None, sparse.coo_matrix(self.a)], [-eye, None], [eye, None], cone],
            np.r_[self.limit, np.full(n, -2), np.full(n, 100), np.tile([0, 0, 2], n)],
            [clarabel.NonnegativeConeT(m + 2 * n), *[clarabel.SecondOrderConeT(3)] * n],
        )


class Raking(NamedTuple):
    """Weights nearest to d that keep their total, and meet those of overlapping groups."""

    d: np.ndarray
    groups: np.ndarray
    totals: np.ndarray
    equality = True

    @classmethod
    def draw(cls, rng, n, m):
        d, groups = rng.uniform(20, 200, n), np.vstack([np.ones(n), rng.random((m - 1, n)) < 0.3])
        # Beyond ten rows the changes shrink, or together they would ask more than the box allows.
        change = rng.uniform(-0.1, 0.1, m - 1) * min(10 / m, 1) ** 0.5
        return cls(d, groups, groups @ d * np.r_[1, 1 + change])

    def box(self):
        return self.d, self.d / 3, self.d * 3

    def f(self, x):
        return jnp.sum(x * jnp.log(x / self.d) - x + self.d)

    def g(self, x):
        return self.groups @ x - self.totals

    def symbolic(self, casadi, x):
        groups = casadi.DM(sparse.csc_matrix(self.groups))
        f = casadi.sum1(x * casadi.log(x / self.d) - x + self.d)
        return f, casadi.mtimes(groups, x) - self.totals

    def conic(self, clarabel):
        """In the ratios u = x / d, with u log u <= t as the exponential cone (-t, u, 1)."""
        (m, n), eye, mean = self.groups.shape, sparse.identity(len(self.d)), self.d.mean()
        cone = [sparse.kron(eye, column) for column in ([[0], [-1], [0]], [[1], [0], [0]])]
        return (
            np.r_[-self.d, self.d] / mean,
            [
                [sparse.coo_matrix(self.groups * self.d / mean), None],
                [-eye, None],
                [eye, None],
                cone,
            ],
            np.r_[self.totals / mean, np.full(n, -1 / 3), np.full(n, 3), np.tile([0, 0, 1], n)],
            [
                clarabel.ZeroConeT(m),
                clarabel.NonnegativeConeT(2 * n),
                *[clarabel.ExponentialConeT()] * n,
            ],
        )


FAMILIES = {"many variances": (Variances, 20), "raking": (Raking, 10)}


def solve(p):
    x0, lower, upper = p.box()
    return jaxfp.minimize(p.f, p.g, x0, lower=lower, upper=upper, equality=p.equality)
