"""Sample allocation with a precision limit for each variable and domain (Bethel, 1989)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ._model import Model
from ._record import Record, pytree
from ._shapes import Field, Fields, broadcast

# A limit counts as kept within this many rounding errors.
_ROUNDING = 16


@pytree
class MultivariateSampling(Record, Model):
    """The cheapest stratified sample that keeps every coefficient of variation within its limit.

    g has the shape (variables,), or (domains, variables) if there are domains.
    """

    size: Array  #: (strata,) the units in each stratum
    mean: Array  #: (strata, variables)
    deviation: Array  #: (strata, variables) standard deviations, with divisor size - 1
    cv: Any  #: the limits, which broadcast to the shape of g; infinity sets none
    _: dataclasses.KW_ONLY
    domains: Any = None  #: (domains, strata) booleans: which strata each holds. They may overlap
    cost: Any = 1.0  #: per sampled unit
    least: Any = 2.0  #: the smallest sample in a stratum, capped at its size; positive
    most: Any = None  #: the largest; by default its size

    _limit = "cv"

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        by_domain = () if data["domains"] is None else ("domains",)
        return {
            **dict.fromkeys(("size", "cost", "least"), broadcast("strata")),
            **dict.fromkeys(("mean", "deviation"), broadcast("strata", "variables")),
            "most": Field(("strata",), broadcasts=True, optional=True),
            "domains": Field(("domains", "strata"), optional=True),
            "cv": broadcast(*by_domain, "variables"),
        }

    def _totals(self, terms: Array) -> Array:
        if self.domains is None:
            return terms.sum(0)
        return jnp.matmul(self.domains.astype(terms.dtype), terms, precision="highest")

    def _weights(self) -> Array:
        """The relative variance of a total is the sum of these times 1 / x - 1 / size."""
        size = self.size[:, None]
        return (jnp.where(size > 1, self.deviation, 0) * size) ** 2

    def _allowed(self) -> Array:
        return (self.cv * self._totals(self.size[:, None] * self.mean)) ** 2

    def variance(self, x: Array) -> Array:
        """Of each estimated total, sampling without replacement."""
        return self._totals(self._weights() * (1 / x - 1 / self.size)[:, None])

    def achieved(self, x: Array) -> Array:
        """The coefficients of variation."""
        return jnp.sqrt(self.variance(x)) / abs(self._totals(self.size[:, None] * self.mean))

    def _reached(self, sol: Any) -> tuple[Any, Any]:
        return self.achieved(sol.x), self._field("cv")

    def f(self, x: Array) -> Array:
        return jnp.sum(self.cost * x)

    def g(self, x: Array) -> Array:
        allowed = self._allowed()
        return self.variance(x) / jnp.where(allowed > 0, allowed, 1) - (allowed > 0)

    @property
    def x0(self) -> Array:
        return self.size / 2

    @property
    def lower(self) -> Array:
        return jnp.minimum(self.least, self.size)

    @property
    def upper(self) -> Array:
        return self.size if self.most is None else jnp.minimum(self.most, self.size)

    def round(self, x: Array) -> Array:
        """Whole numbers that keep every limit which `x` keeps.

        All are rounded up, which can only improve precision. Then, smallest remainder first, each
        is rounded down instead if every limit still holds. A fractional `most` may break a limit.
        """
        up = jnp.clip(jnp.ceil(x), jnp.ceil(self.lower), jnp.floor(self.upper))
        down = jnp.clip(jnp.floor(x), jnp.ceil(self.lower), up)
        added = self._weights() * (1 / down - 1 / up)[:, None]

        def lower_one(spare: Array, j: Array) -> tuple[Array, Array]:
            more = (
                added[j]
                if self.domains is None
                else jnp.outer(jnp.asarray(self.domains)[:, j], added[j])
            )
            fits = jnp.all((more <= spare) | (more == 0))
            return jnp.where(fits, spare - more, spare), fits

        order, margin = jnp.argsort(x - down), 1 - _ROUNDING * jnp.finfo(up.dtype).eps
        spare = margin * self._allowed() - self.variance(up)
        lowered = jnp.zeros(len(up), bool).at[order].set(lax.scan(lower_one, spare, order)[1])
        return jnp.where(lowered, down, up).astype(int)
