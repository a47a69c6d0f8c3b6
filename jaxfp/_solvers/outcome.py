"""What every solver is given and returns, with the history that it keeps on the way."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.control import select, when
from .._arrays.vec import Vec
from .._certificate.best import Record
from .._certificate.kkt import Verdict
from .._nlp import Point, Problem, Slopes
from .._solution import History
from .progress import Bar

# The acceptable tolerance will do after so many iterations within it, or without any progress.
_ACCEPTABLE, _IDLE = 8, 12


class Options(NamedTuple):
    tol: Array
    max_steps: Array
    history: int = 0  # entries to record
    bar: Bar | None = None
    acceptable: Array | None = None  # as in IPOPT, a tolerance for a solve that cannot reach `tol`

    def blank_count(self) -> Array | None:
        return None if self.acceptable is None else jnp.int32(0)

    def counted(
        self, count: Array | None, residual: Array, idle: Array, is_step: Any = True
    ) -> Any:
        """The iterations that were within the acceptable tolerance; enough, once steps are idle."""
        if count is None or self.acceptable is None:
            return None
        return count + ((residual <= self.acceptable) & is_step) + _ACCEPTABLE * (idle > _IDLE)

    def tol_after(self, count: Array | None) -> Array:
        if count is None or self.acceptable is None:
            return self.tol
        return jnp.maximum(self.tol, jnp.where(count >= _ACCEPTABLE, self.acceptable, 0))

    def blank_history(self, problem: Problem) -> History | None:
        if not self.history:
            return None
        shape, dtype = np.shape(problem.rows.equality), problem.start.dtype
        return History(
            *(jnp.full((self.history, *s), jnp.nan, dtype) for s in ((), shape, shape, ()))
        )

    def recorded(
        self, history: History | None, nfev: Array, nit: Array, point: Point, verdict: Verdict
    ) -> History | None:
        """Show a judged point on the bar, and enter it in the history."""
        if self.bar is not None:
            self.bar.report(nfev, nit, self.max_steps, verdict.residual)
        if history is None:
            return None
        here = jnp.arange(self.history) == nit
        pairs = zip((point.f, point.g, verdict.multiplier, verdict.residual), history, strict=True)
        return History(*(jnp.where(here, new[..., None], old.T).T for new, old in pairs))


class Outcome(NamedTuple):
    best: Record
    status: Array
    nit: Array
    nfev: Array
    nhev: Array
    history: History | None
    secants: tuple[Array, ...] | None = None


def with_values_on_bounds(problem: Problem, slopes: Slopes, end: Outcome, x: Vec) -> Outcome:
    """For functions that branch, whose f and g were taken just inside the box, and may jump."""
    best, inside = end.best, problem.box.just_inside(x)
    beside = (abs(inside - x) > 0).any()
    weights = [best.g] if best.g.ndim else []  # so that no Jacobian is traced
    f, g = when(beside, lambda _: slopes(x, *weights)[1], (best.f, best.g))
    defined = jnp.isfinite(f) & jnp.isfinite(g).all() | ~jnp.isfinite(best.residual)
    best = select(defined, best._replace(x=x, f=f, g=g), best._replace(x=inside))
    return end._replace(best=best, nfev=end.nfev + beside)
