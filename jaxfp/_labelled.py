"""A vector of constraints with a label for each, by which messages name it."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Labels:
    names: tuple[tuple[Hashable, ...], ...]

    @functools.cached_property
    def places(self) -> dict[Hashable, int]:
        return {name: i for i, name in enumerate(self.names)}

    def __repr__(self) -> str:
        return f"<{len(self.names):,} labels>"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """Index it by a label, or give it to NumPy as an array."""

    values: Array
    labels: Labels = dataclasses.field(metadata={"static": True})

    def keys(self) -> tuple[tuple[Hashable, ...], ...]:
        return self.labels.names

    def __getitem__(self, label: Hashable) -> Array:
        return self.values[..., self.labels.places[label]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __repr__(self) -> str:
        return repr(self.values)
