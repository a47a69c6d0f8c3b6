"""Opens the pickles that earlier releases wrote. Nothing else imports this module's names.

They name private classes that have moved or no longer exist. Each is served under its old name,
if need be by a stand-in that turns into today's form as it is loaded.
"""

import sys
import types
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ._labelled import Labelled
from ._labels import Index
from ._resizer import ResizerState, blank
from ._solution import Solution
from ._solvers.adaptive import Adaptive
from ._solvers.paper.criteria import OptimalityCriteria
from ._solvers.paper.fixed_point import Averaged, Geometric, PaperStop

# What formats 2 and 3 hold of a method's state, and no step reads any more.
_UNUSED = frozenset({"merit.ceiling", "source.memory.last_step", "source.separable_steps"})


class _Fields:
    """Stands in for a dataclass, which is made empty and then given its fields."""

    blocks: tuple[Any, ...]


def _named_tuple(convert: Callable[..., Any]) -> type:
    """Stands in for a named tuple, and is `convert` of its fields."""
    return type("Format1", (), {"__new__": lambda cls, *fields: convert(*fields)})


def _band(lower: _Fields, upper: _Fields) -> dict[str, Any]:
    sides = {"lower": lower.blocks, "upper": upper.blocks}
    return {f"{side}.blocks.{i}": a for side, blocks in sides.items() for i, a in enumerate(blocks)}


def _paper_state(band: dict[str, Any], previous_f: Any, quiet: Any) -> dict[str, Any]:
    return {f"bands.{k}": a for k, a in band.items()} | {"previous_f": previous_f, "quiet": quiet}


def _resizer_state(cls: type, *args: Any, **kwargs: Any) -> Any:
    state: Any = _new_resizer_state(cls, *args, **kwargs)
    if isinstance(state.method, dict) and not _UNUSED.isdisjoint(state.method):
        return state._replace(method={k: a for k, a in state.method.items() if k not in _UNUSED})
    if not isinstance(state.start, _Fields):
        return state
    blocks = state.start.blocks
    start = blocks[0] if len(blocks) == 1 else blocks
    if state.method is None:  # `Adaptive`, which fits its curvature afresh
        return state._replace(start=start, method=blank(Adaptive(), blocks))
    _, kept = state.method
    return state._replace(start=start, method=kept | {"started": jnp.asarray(state.steps > 0)})


def _solution(self: Solution, fields: dict[str, Any]) -> None:
    vars(self).update(fields)
    for name in {"nhev", "solver"} - set(fields):
        vars(self)[name] = fields["nfev"] * 0


def _labelled(self: Labelled, fields: dict[str, Any]) -> None:
    vars(self).update({"array" if name == "values" else name: a for name, a in fields.items()})


_DROPPED = _named_tuple(lambda *fields: None)
_CLASSES: dict[str, dict[str, type]] = {
    "_vec": {"Vec": _Fields},
    "_control": {"Unheld": _Fields},
    "_problem": {"Point": _DROPPED},
    "_methods": {},
    "_methods.adaptive": {"Adaptive": Adaptive, "State": _DROPPED},
    "_methods.criteria": {"OptimalityCriteria": OptimalityCriteria},
    "_methods.coupled": {"Memory": _DROPPED},
    "_methods.guard": {"Guard": _DROPPED},
    "_methods.pairs": {"Pairs": _DROPPED},
    "_methods.secant": {"Frame": _DROPPED},
    "_methods.separable": {"Fit": _DROPPED},
    "_methods.multiplicative": {"Bands": _named_tuple(_band)},
    "_methods.paper": {
        "State": _named_tuple(_paper_state),
        **{cls.__name__: cls for cls in (Averaged, Geometric, PaperStop)},
    },
    "problems._labels": {"Index": Index},  # format 3
}
_new_resizer_state: Callable[..., Any] = ResizerState.__new__


def install() -> None:
    """Make the old names importable, and hook the classes whose fields changed."""
    for path, classes in _CLASSES.items():
        name = f"{__package__}.{path}"
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes, __path__=[])
    ResizerState.__new__ = staticmethod(_resizer_state)  # type: ignore[method-assign, assignment]
    Solution.__setstate__ = _solution  # type: ignore[attr-defined]
    Labelled.__setstate__ = _labelled  # type: ignore[attr-defined]
