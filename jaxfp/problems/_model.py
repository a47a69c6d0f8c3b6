"""What every model has."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfp

from . import _frames


class Model(abc.ABC):
    """Minimise `f` subject to `g <= 0`, between `lower` and `upper`, starting from `x0`."""

    _limit: ClassVar[str | None] = None  # the field that g subtracts

    @abc.abstractmethod
    def f(self, x: Array) -> Array:
        """The objective."""

    @abc.abstractmethod
    def g(self, x: Array) -> Any:
        """The constraints."""

    @property
    @abc.abstractmethod
    def x0(self) -> Array:
        """A neutral start."""

    @property
    def lower(self) -> Any:
        return 0.0

    @property
    def upper(self) -> Any:
        return jnp.inf

    @property
    def equality(self) -> Any:
        return False

    def solve(self, x0: Any = None, **options: Any) -> jaxfp.Solution:
        """Call `jaxfp.minimize` on this model; `options` are its keyword arguments."""
        given = {k: self._per_variable(options[k], k) for k in ("lower", "upper") if k in options}
        usual = {"lower": self.lower, "upper": self.upper, "equality": self.equality}
        if not isinstance(x0, jaxfp.Solution):
            x0 = self.x0 if x0 is None else self._per_variable(x0, "x0")
        return jaxfp.minimize(self.f, self.g, x0, **usual | options | given)

    def to_frame(self, sol: jaxfp.Solution, rows: str = "variables") -> Any:
        """A table of one solution, under the labels that came in.

        It is of polars if any of the data was, and otherwise of pandas.

        Args:
            sol: What `solve` returned.
            rows: "variables" gives x and its bounds. "constraints" gives each limit, the value
                reached, whether it binds, and its multiplier.
        """
        if jnp.ndim(sol.status):
            raise ValueError("sol is a batch. Pick one with jax.tree.map(lambda a: a[i], sol).")
        library = getattr(self, "_library", None) or "pandas"
        if rows == "variables":
            return _frames.variables(sol, self._axes(), self.lower, self.upper, library)
        if rows == "constraints":
            axes, (value, limit) = (
                self._axes(self._limit) if self._limit else {},
                self._reached(sol),
            )
            return _frames.constraints(sol, axes, value, limit, self.equality, library)
        raise ValueError(f'rows must be "variables" or "constraints"; got {rows!r}.')

    def _reached(self, sol: jaxfp.Solution) -> tuple[Any, Any]:
        """The value and the limit of each constraint, in the form of g."""
        limit = 0.0 if self._limit is None else np.asarray(self._field(self._limit))
        return jax.tree.map(lambda g: np.asarray(g) + limit, sol.constraint), jax.tree.map(
            lambda _: limit, sol.constraint
        )

    def _field(self, name: str) -> Any:
        return getattr(self, name)

    def _axes(self, field: str | None = None) -> _frames.Axes:
        """Of a field, or of the variables."""
        return {}

    def _per_variable(self, value: Any, name: str) -> Any:
        """In the order of the model's own labels, if it has any."""
        return value

    def replace(self, **data: Any) -> Self:
        """A copy with some of the data changed."""
        return dataclasses.replace(self, **data)  # type: ignore[type-var]


def equal_split(total: Any, like: Any) -> Array:
    """`total` spread evenly over an array shaped and sharded like `like`."""
    return jnp.zeros_like(like, jnp.result_type(like, 1.0)) + total / jnp.size(like)
