"""Calibration of survey weights (Deville and Sarndal, 1992)."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from .._tracing.program import is_concrete
from ._frames import library_of
from ._margins import calibration_data
from ._model import Model
from ._record import Record, pytree
from ._shapes import NUMBER, Field, Fields, broadcast, exactly, shape_of
from ._sparse import SparseMatrix


@pytree
class Calibration(Record, Model):
    """The weights nearest to the design weights that reproduce known totals.

    Redundant totals, such as both margins of a table, need no special care.
    """

    weights: Array  #: (units,) design weights; one that is zero stays zero
    auxiliary: Any  #: (units, totals) the variables whose totals are known; it may be sparse
    totals: Array
    _: dataclasses.KW_ONLY
    distance: str = dataclasses.field(default="raking", metadata={"static": True})  #: or "linear"
    least: Any = None  #: the smallest ratio to a design weight; linear ones may else be negative
    most: Any = None  #: the largest

    _limit = "totals"

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        one = len(shape_of(data["auxiliary"])) == 1
        return {
            "weights": broadcast("units"),
            "auxiliary": exactly("units") if one else exactly("units", "totals"),
            "totals": NUMBER if one else exactly("totals"),
            **dict.fromkeys(("least", "most"), Field(("units",), broadcasts=True, optional=True)),
        }

    @classmethod
    def from_margins(
        cls,
        weights: Any,
        table: Any,
        margins: Mapping[Any, Any],
        *,
        distance: str = "raking",
        least: Any = None,
        most: Any = None,
        rescale: bool = False,
    ) -> "Calibration":
        """Calibrate to the known totals of categories, without a dense matrix of indicators.

        Args:
            weights: The design weights, one number for all, or the name of their column. None
                gives each respondent an equal part of the first margin's total.
            table: A DataFrame, or a dict of columns, with each respondent's categories. The answer
                is in its order.
            margins: For a column's name, or a tuple of names for a crossed margin, its totals: a
                dict or a Series by label.
            distance: As in the constructor, and so are `least` and `most`.
            rescale: Scale each margin to the total of the first.

        Raises:
            ValueError: For a missing value, a category without a total, a total without a
                respondent, or margins that disagree.

        Example:
            >>> table = {"sex": ["f", "m", "m"]}
            >>> model = Calibration.from_margins([10, 10, 30], table, {"sex": {"f": 50, "m": 48}})
            >>> print(*(f"{w:.1f}" for w in model.solve().x))
            50.0 12.0 36.0
        """
        weights_given = weights
        weights, indicators, totals, indices = calibration_data(weights, table, margins, rescale)
        model = cls(weights, indicators, totals, distance=distance)
        vars(model).update(_indices=indices, _library=library_of([weights_given, table]))
        return model.replace(least=least, most=most)

    def f(self, x: Array) -> Array:
        # A unit without weight is held at 0 by its bounds. Adding 1 makes its term 0, not 0 / 0.
        absent = self.weights == 0
        x, weights = x + absent, jnp.where(self.weights < 0, jnp.nan, self.weights + absent)
        if self.distance == "raking":
            return jnp.sum(xlogy(x, x / weights) - x + weights)
        if self.distance == "linear":
            return jnp.sum((x - weights) ** 2 / weights) / 2
        raise ValueError(f'distance must be "raking" or "linear"; got {self.distance!r}.')

    def g(self, x: Array) -> Any:
        if isinstance(self.auxiliary, SparseMatrix):
            return self.auxiliary.labelled(self.auxiliary.totals(x) - self.totals)
        return jnp.matmul(x, self.auxiliary, precision="highest") - self.totals

    @property
    def equality(self) -> bool:
        return True

    @property
    def x0(self) -> Array:
        return self.weights

    @property
    def lower(self) -> Any:
        if self.least is None and self.distance == "raking":
            return 0.0
        return self._bound(self.least, -jnp.inf)

    @property
    def upper(self) -> Any:
        return self._bound(self.most, jnp.inf)

    def _bound(self, ratio: Any, absent: float) -> Any:
        weights = self.weights
        if ratio is None and is_concrete(weights) and np.all(np.asarray(weights) != 0):
            return None
        # An infinite ratio stays out of the product, whose derivative would be NaN.
        ratio = absent if ratio is None else ratio
        finite = jnp.where(jnp.isinf(ratio), 0, ratio) * jnp.abs(weights)
        return jnp.where(jnp.isinf(ratio) & (weights != 0), ratio, finite)
