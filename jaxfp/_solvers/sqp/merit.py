"""The acceptance test: a non-monotone comparison of the merit function f + mu g + penalty.

Each row's penalty is |mu g| / 2. A violation costs at least the row's recent |mu|, which by
Powell's rule (1978) falls only halfway in a step: beside a pole of the row, mu itself is tiny.
A step that could not meet the constraints is one of restoration: with one row the violation
alone judges it, and with several the penalty function that it minimised.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._nlp import Point, Problem
from ..._resizing.multiplier import Allocation

# A step must beat the worst of this many accepted points, so that few are rejected; and by
# this part of its lead over the latest, so that there is no cycle.
_MEMORY, _MARGIN = 3, 0.1
# A recent |mu| counts for at most this many times the mean return, as f may have fallen steeply.
_DEAREST = 10.0


class Merit(NamedTuple):
    recent_f: Array  # at the last accepted points, latest last
    recent_g: Array
    mu: Array  # of the step on trial, like the rest
    infeasible: Array
    penalty: Array  # the recent |mu|
    row_scale: Array  # the scale of g

    @classmethod
    def at(cls, point: Point) -> "Merit":
        zero = jnp.zeros_like(point.g)
        f, g = (jnp.broadcast_to(a, (_MEMORY, *a.shape)) for a in (point.f, point.g))
        return cls(f, g, zero, jnp.asarray(False), zero, zero)

    def foresaw(self, problem: Problem, trial: Point) -> Array:
        """Whether a trial is finite, with a violation of a size that the slopes foresaw."""
        if problem.structure.linear:
            return trial.finite
        return trial.finite & problem.foresaw(trial, self.row_scale)

    def fall(self, trial: Point) -> Array:
        """In the Lagrangian, from the latest accepted point."""
        return self.recent_f[-1] - trial.f + (self.mu * (self.recent_g[-1] - trial.g)).sum()

    def g_noise(self, problem: Problem) -> Array:
        return problem.precision.noise * self.row_scale

    def noise(self, problem: Problem) -> Array:
        """In the Lagrangian."""
        in_g = (jnp.abs(self.mu) * self.g_noise(problem)).sum()
        return problem.precision.noise * jnp.abs(self.recent_f[-1]) + in_g

    def accepts(
        self,
        problem: Problem,
        trial: Point,
        usual_mu: Array,
        restoration: Callable[[Array, Array], Array],
        rounding: Array,
    ) -> Array:
        mu, over_rows = self.mu, tuple(range(-self.mu.ndim, 0))
        extra = jnp.maximum(jnp.minimum(self.penalty, _DEAREST * abs(usual_mu)) - 1.5 * abs(mu), 0)

        def merit(f: Array, g: Array) -> Array:
            # More than half of |mu g| would reject good steps along a curved constraint.
            penalty = jnp.abs(mu * g) / 2 + extra * problem.rows.violation(g)
            usual = f + (mu * g + penalty).sum(over_rows)
            return jnp.where(self.infeasible, restoration(f, g), usual)

        recent = merit(self.recent_f, self.recent_g)
        worst, latest = recent.max(), recent[-1]
        return merit(trial.f, trial.g) <= worst - _MARGIN * (worst - latest) + rounding

    def after(self, trial: Point, accepted: Array) -> "Merit":
        def push(recent: Array, value: Array) -> Array:
            return jnp.where(accepted, jnp.concatenate([recent[1:], value[None]]), recent)

        return self._replace(
            recent_f=push(self.recent_f, trial.f), recent_g=push(self.recent_g, trial.g)
        )

    def expecting(self, step: Allocation, row_scale: Array) -> "Merit":
        recent = jnp.maximum(jnp.abs(self.mu), (self.penalty + jnp.abs(self.mu)) / 2)
        penalty = jnp.where(self.infeasible, self.penalty, recent)
        return self._replace(
            mu=step.mu, infeasible=step.infeasible, penalty=penalty, row_scale=row_scale
        )
