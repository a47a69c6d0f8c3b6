"""The seeded problem families: `jaxfp.problems`, and two more coupled ones."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfp import problems


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OnSimplex(problems.Model):
    rows: jax.Array
    weights: jax.Array
    budget: float

    def g(self, x):
        return jnp.sum(x) - self.budget

    @property
    def x0(self):
        return jnp.full(self.rows.shape[0], self.budget / self.rows.shape[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DOptimal(_OnSimplex):
    """Weights on candidate experiments that maximise log det of the information matrix."""

    @classmethod
    def random(cls, key, n):
        return cls(jax.random.normal(key, (n, 8)), jnp.ones(n), 1.0)

    def f(self, x):
        return -jnp.linalg.slogdet((self.rows.T * self.weights * x) @ self.rows)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OverlappingSearch(_OnSimplex):
    """Effort in one cell also covers about five others: sum(p exp(-W x))."""

    @classmethod
    def random(cls, key, n):
        keys = jax.random.split(key, 3)
        reach = jax.random.bernoulli(keys[0], 5 / n, (n, n)) | jnp.eye(n, dtype=bool)
        rows = reach * jax.random.uniform(keys[1], (n, n), minval=0.1)
        return cls(rows, jax.random.uniform(keys[2], (n,), minval=0.1), n / 2)

    def f(self, x):
        return jnp.sum(self.weights * jnp.exp(-x @ self.rows))


def truss(key, n):
    """A braced cantilever with n bars, and two load cases at its free end."""
    columns, rows = {36: (4, 2), 136: (8, 4)}[n]
    forces = jax.random.normal(key, (2, 2))
    loads = jnp.zeros((2, (columns + 1) * (rows + 1), 2))
    loads = loads.at[0, -1].set(forces[0]).at[1, -1 - rows].set(forces[1])
    return problems.StiffestTruss(problems.Truss.grid(columns, rows, loads), float(n), 1e-3)


FAMILIES = {
    "search": problems.Search.random,
    "sampling": problems.Sampling.random,
    "water-filling": problems.WaterFilling.random,
    "posynomial": problems.Posynomial.random,
    "D-optimal": DOptimal.random,
    "overlapping search": OverlappingSearch.random,
    "truss": truss,
}
SEPARABLE = ("search", "sampling", "water-filling")


def instance(family, n, seed=0):
    return FAMILIES[family](jax.random.key(seed), n)


def batch(family, n, count, seed=0):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.vmap(lambda key: FAMILIES[family](key, n))(keys)


class Goal(NamedTuple):
    """The accuracy that every solver is held to: f and g within 1e-6, relative."""

    best: float
    resource: float  # the amount in use at the answer
    accuracy: float = 1e-6

    @classmethod
    def at(cls, model, x):
        return cls(float(model.f(x)), float(jnp.sum(jnp.abs(jax.grad(model.g)(x) * x))))

    def met(self, f, g):
        return (abs(f - self.best) <= self.accuracy * abs(self.best)) & (
            g <= self.accuracy * self.resource
        )


def evaluations_until(goal, sol):
    """A solve's evaluations until it met the goal, with every probe counted among them."""
    good = goal.met(sol.history.fun, sol.history.constraint)
    return jnp.where(good.any(), good.argmax() + sol.nfev - sol.nit, jnp.inf)
