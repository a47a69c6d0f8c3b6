"""A vector of constraints with a label for each, by which messages name it."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

_MOST_SHOWN = 100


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
class Labelled(Mapping[Any, Array]):
    """A mapping from the labels, which NumPy also takes as an array."""

    array: Array
    labels: Labels = dataclasses.field(metadata={"static": True})

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, label: Hashable) -> Array:
        return self.array[..., self.labels.places[label]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels.names)

    def __len__(self) -> int:
        return len(self.labels.names)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype)

    def __repr__(self) -> str:
        if isinstance(self.array, jax.core.Tracer) or np.shape(self.array) != (len(self),):
            return repr(self.array)
        pairs = zip(self.labels.names[:_MOST_SHOWN], np.asarray(self.array), strict=False)
        more = [f"and {len(self) - _MOST_SHOWN:,} more"] * (len(self) > _MOST_SHOWN)
        return "{" + ", ".join([*(f"{k!r}: {a:.6g}" for k, a in pairs), *more]) + "}"
