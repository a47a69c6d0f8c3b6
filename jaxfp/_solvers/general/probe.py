"""Curvature for the KKT test from gradients alone: one finite difference, taken when needed.

A probe costs an evaluation, so it waits until the slopes seem to vanish. It certifies only the
point that it left from; elsewhere its result still shows progress.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Curvature, Point, Problem
from ..._verdict.kkt import Verdict

# Steps without progress after which a probe is worth its evaluation.
_EVERY = 8
# A start looks like an earlier answer if its slopes balance to within this.
_WARM = 1e-3


class Probe(NamedTuple):
    origin: Point  # the latest iterate
    pending: Array  # the next evaluation is a probe beside it
    curvature: Curvature
    drift: Array  # the relative steps since the last probe; NaN before the first
    secant: Vec  # each variable's curvature over its last move, as far as rounding shows any

    @classmethod
    def blank(cls, problem: Problem) -> "Probe":
        point = problem.blank_point()
        curvature = Curvature(point.x, None if problem.structure.linear else point.jac, None)
        return cls(point, jnp.asarray(False), curvature, point.f + jnp.nan, point.x)

    @property
    def is_first(self) -> Array:
        return self.pending & jnp.isnan(self.drift)

    @property
    def stale(self) -> Array:
        return self.drift > 0

    def take(self, problem: Problem, new: Point, step: Array, mu: Array) -> "Probe":
        """Take in an evaluation, whether of a probe or of the next iterate."""
        old = self.origin
        difference = _difference(problem, old.x)
        of_f, of_g = ((a / difference).or_zero() for a in (new.grad - old.grad, new.jac - old.jac))
        curvature = Curvature(of_f, None if problem.structure.linear else of_g, None)
        probed = self._replace(curvature=curvature, drift=jnp.zeros_like(step))
        stepped = self._replace(origin=new, drift=self.drift + jnp.nan_to_num(step))
        change = abs(old.grad - new.grad) + abs(new.jac.rmv(mu) - old.jac.rmv(mu))
        change -= 4 * problem.precision.eps * problem.slope_size(new, mu)
        secant = (change / abs(new.x - old.x)).or_zero()
        known = (secant > 0) & (self.pending | ~jnp.isnan(step))
        secant = v.where(known, secant, self.secant)
        return select(self.pending, probed, stepped)._replace(secant=secant)

    def request(
        self,
        problem: Problem,
        verdict: Verdict,
        tol: Array,
        idle: Array,
        last_step: Array,
        due: Array,
    ) -> tuple["Probe", Vec]:
        """Decide whether to probe next, and say where.

        `last_step` is NaN at the start. Success is `due` if only a fresh probe is wanting.
        """
        point, residual = self.origin, verdict.residual
        slope = point.descent(verdict.multiplier)
        size = v.where(problem.box.free(point.x), problem.sizes.size(point.x), 0)
        total, scale = (abs(slope) * size).sum(), (abs(point.grad) * size).sum() + jnp.abs(point.f)
        # Near a minimum whose value is zero, f vanishes faster than its slope.
        warm = jnp.isnan(last_step) & ((total < _WARM * scale) | (total * _WARM > jnp.abs(point.f)))
        # Settled in x but not in its slopes: perhaps they vanish, and need a scale.
        settled = last_step <= 3 * jnp.maximum(tol, problem.precision.tol)
        settled &= jnp.isnan(self.drift) & (residual > 100 * last_step)
        wanted = warm | settled | (idle % _EVERY == _EVERY - 1) | (self.stale & due)
        pending = wanted & point.finite & ~self.pending
        step = v.minimum(_difference(problem, point.x), problem.box.room(point.x, slope) / 2)
        return self._replace(pending=pending), point.x + v.where(slope < 0, -step, step)


def _difference(problem: Problem, x: Vec) -> Vec:
    """A step above rounding, and below the accuracy promised in x."""
    p = problem.precision
    return v.maximum(p.eps**0.45 * problem.sizes.size(x), p.noise * problem.sizes.magnitude(x))
