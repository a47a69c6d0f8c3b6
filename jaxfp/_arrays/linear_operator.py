"""A matrix with one column per variable that is known only by its products, and never stored."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import vec as v
from .vec import Vec


class Pair(NamedTuple):
    """The products with a matrix and with its transpose."""

    mv: Callable[[Vec], Array]
    rmv: Callable[[Array], Vec]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class LinearOperator(Vec):
    """diag(rows) A diag(blocks), with the products that `Rows` has. It has no sums or entries.

    It closes over traced arrays, and so cannot be a part of a loop's state.
    """

    rows: Array
    signed: Pair
    absolute: Pair  # with |A|; or more, where the terms of an entry cancel
    squared: Pair  # with the square of each entry, about

    @classmethod
    def of(cls, x: Vec, rows: Array, *pairs: Pair) -> LinearOperator:
        """`x` and `rows` give the shapes."""
        return cls(v.full_like(x, 1).blocks, jnp.ones_like(rows), *pairs)

    @classmethod
    def zeros(cls, x: Vec, rows: Array) -> LinearOperator:
        return cls.of(x, rows, *[Pair(lambda _: jnp.zeros_like(rows), lambda _: x * 0)] * 3)

    @property
    def _columns(self) -> Vec:
        return Vec(self.blocks)

    def mv(self, a: Vec) -> Array:
        return self.signed.mv(a * self._columns) * self.rows

    def rmv(self, weights: Array) -> Vec:
        return self.signed.rmv(weights * self.rows) * self._columns

    def abs_mv(self, a: Vec) -> Array:
        return abs(self).mv(a)

    def diagonal(self, weights: Vec) -> Array:
        """Of A diag(weights) A'."""
        return self.squared.mv(weights * self._columns * self._columns) * self.rows * self.rows

    def column_squares(self, weights: Array) -> Vec:
        """The diagonal of A' diag(weights) A."""
        return self.squared.rmv(weights * self.rows * self.rows) * self._columns * self._columns

    def scaled(self, factors: Array) -> LinearOperator:
        return dataclasses.replace(self, rows=self.rows * factors)

    def without(self, dropped: Vec) -> LinearOperator:
        return dataclasses.replace(self, blocks=v.where(dropped, 0, self._columns).blocks)

    def infinite_at(self, columns: Vec) -> LinearOperator:
        return dataclasses.replace(self, blocks=self._columns.infinite_at(columns).blocks)

    def or_zero(self) -> LinearOperator:
        return dataclasses.replace(self, blocks=self._columns.or_zero().blocks)

    def largest(self) -> Array:
        """A bound on it: the sum of the magnitudes."""
        return self.abs_mv(v.full_like(self._columns, 1))

    def __mul__(self, factors: Any) -> LinearOperator:
        return dataclasses.replace(self, blocks=(self._columns * factors).blocks)

    def __abs__(self) -> LinearOperator:
        blocks, rows = abs(self._columns).blocks, abs(self.rows)
        return dataclasses.replace(self, blocks=blocks, rows=rows, signed=self.absolute)
