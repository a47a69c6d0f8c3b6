"""The form in which `ResizerState` holds a method's state: plain arrays, by name.

flax restores a checkpoint only into the very names that it was saved with, so these never change.
"""

from typing import Any, TypeVar, cast

import jax
from jax import Array

T = TypeVar("T")

# The fields that are stored under another name, or with the other sign.
_FIELDS = {
    ".grad.": (".gain.", True),
    ".jac.": (".price.", False),
    ".row_scale": (".resource", False),
}


def _entry(path: Any) -> tuple[str, bool]:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    for field, (stored, negated) in _FIELDS.items():
        if field in name:
            return name.replace(field, stored), negated
    return name, False


def write(state: Any) -> dict[str, Array]:
    entries = ((*_entry(path), a) for path, a in jax.tree.leaves_with_path(state))
    return {name: -a if negated else a for name, negated, a in entries}


def read(form: T, arrays: dict[str, Array]) -> T:
    def leaf(path: Any, _: Any) -> Array:
        name, negated = _entry(path)
        return -arrays[name] if negated else arrays[name]

    return cast(T, jax.tree.map_with_path(leaf, form))
