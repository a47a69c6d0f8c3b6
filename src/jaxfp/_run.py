"""What the sprint and the guarded loop are given, and what they return."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import _progress
from ._control import select
from ._methods.base import Method
from ._monitor import Record
from ._problem import Point, Problem
from ._solution import RUNNING, History
from ._vec import Vec


class Settings(NamedTuple):
    """The options that change the compiled program."""

    method: Method
    equality: bool
    nonnegative: bool  # known before the solve; it saves two vectors of memory
    history: int  # entries to record
    progress: bool


class Outcome(NamedTuple):
    best: Record
    status: Array
    nit: Array
    nfev: Array
    history: History | None


class Run(NamedTuple):
    problem: Problem
    evaluate: Callable[[Vec], Point]
    settings: Settings
    tol: Array
    max_steps: Array
    bar: Array | None

    def blank(self) -> Outcome:
        """Where a solve stands before its first step, with the start's evaluation counted."""
        start, length = self.problem.start, self.settings.history
        nan = jnp.array(jnp.nan, start.dtype)
        history = History(*[jnp.full(length, nan)] * 4) if length else None
        best = Record(start, nan, nan, nan, nan, nan)
        return Outcome(best, jnp.int32(RUNNING), jnp.int32(0), jnp.int32(1), history)

    def note(self, history: History | None, nit: Array, row: History) -> History | None:
        if self.bar is not None:
            _progress.report(self.bar, nit, row.residual)
        if history is None:
            return None
        return select(jnp.arange(len(history.fun)) == nit, row, history)
