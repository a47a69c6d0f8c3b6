"""The paper's randomised test problem (section 5.3)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.rows import product
from ._model import Model
from ._record import Record, pytree
from ._shapes import Fields, broadcast, exactly


def _posynomial(coefficients: Array, exponents: Array, x: Array) -> Array:
    return jnp.sum(coefficients * jnp.exp(product(exponents, jnp.log(x))))


@pytree
class Posynomial(Record, Model):
    """Minimise sum_i C_i prod_j x_j^a_ij, with another such sum at most 1, on [1e-6, 1]."""

    f_coefficients: Array  #: (terms,), positive
    f_exponents: Array  #: (terms, n), negative
    g_coefficients: Array  #: (terms,), positive
    g_exponents: Array  #: (terms, n), positive

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        return {
            "f_exponents": exactly("terms of f", "variables"),
            "f_coefficients": broadcast("terms of f"),
            "g_exponents": exactly("terms of g", "variables"),
            "g_coefficients": broadcast("terms of g"),
        }

    @classmethod
    def random(cls, key: Array, n: int, terms: int = 8) -> "Posynomial":
        """The paper's distributions: U(0, 1) and U(-1, 0) in f; U(0.2, 1) and U(0, 1) in g."""
        first, second = jax.random.split(key)
        c, a = jax.random.uniform(first, (2, terms)), jax.random.uniform(second, (2, terms, n))
        return cls(c[0], -a[0], 0.2 + 0.8 * c[1], a[1])

    def f(self, x: Array) -> Array:
        return _posynomial(self.f_coefficients, self.f_exponents, x)

    def _reached(self, sol: Any) -> tuple[Any, Any]:
        return sol.constraint + 1, 1.0

    def g(self, x: Array) -> Array:
        return _posynomial(self.g_coefficients, self.g_exponents, x) - 1

    @property
    def x0(self) -> Array:
        return jnp.full_like(self.f_exponents[0], 0.5)

    @property
    def lower(self) -> float:
        return 1e-6

    @property
    def upper(self) -> float:
        return 1.0
