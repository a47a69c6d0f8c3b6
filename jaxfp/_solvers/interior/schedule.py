"""When to go onto a face and off it again, how much to damp, and when to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._nlp import Problem

# A face is first tried when the error is this part of one pair's share, and again by this factor.
_FIRST, _NEXT = 2e-2, 1e-2
# The tries after which a face is late, and after which the solve has stalled.
_LATE, _TRIES = 4, 12
# Steps on a face that do not divide its residual by 3. Each try has one more than the last.
_BUDGET = 2
# Steps of the barrier without progress, before it tries a face anyway, and before it has stalled;
# and the error that such a try needs.
_IMPATIENT, _PATIENCE, _NEAR = 8, 20, 1e-4
# The damping after the first wrong inertia or short step; and the most.
_FIRST_DAMPING, _MOST_DAMPING = 1e-8, 1e12
# A step that travels so far is progress; one that the line search cuts to this part is short.
_LONG, _SHORT = 0.05, 0.1


class Step(NamedTuple):
    """What became of a step of the barrier. The errors are relative."""

    taken: Array
    part: Array  # of it, that the line search left
    travel: Array  # the largest relative move of a variable
    error: Array
    predicted: Array  # after the step, times the number of pairs
    total: Array  # the error itself


class Schedule(NamedTuple):
    face_steps: Array  # taken on the present face; -1 off one
    budget: Array
    residual: Array  # of the last point on the face
    tries: Array
    threshold: Array  # for the error, times the number of pairs
    barrier_damping: Array
    face_damping: Array
    idle: Array
    least: Array  # the total error at the last progress
    warm: Array | None  # the barrier began near an earlier solution

    @classmethod
    def blank(cls, zero: Array, warm: Array | bool) -> "Schedule":
        """A warm start is offered as it is, and then steps on its face."""
        steps, count = jnp.where(warm, jnp.int32(1), jnp.int32(-1)), jnp.int32(0)
        rest = zero + _FIRST, zero, zero, count, zero + jnp.inf
        return cls(
            steps,
            count + _BUDGET,
            zero,
            count,
            *rest,
            None if warm is False else jnp.asarray(warm),
        )

    @property
    def is_warm(self) -> Array:
        return jnp.asarray(False) if self.warm is None else self.warm

    def goes_cold(self, finite: Array) -> Array:
        """So that a warm start is never the less reliable."""
        return (
            self.is_warm & ~self.on_face & ((self.idle >= _IMPATIENT) | (self.tries > 3) | ~finite)
        )

    @property
    def on_face(self) -> Array:
        return self.face_steps >= 0

    @property
    def suspects_conflict(self) -> Array:
        """On every second late face. The others stay exact, for nearly dependent rows."""
        return self.on_face & (self.tries >= _LATE) & (self.tries % 2 == 0)

    @property
    def damping(self) -> Array:
        return jnp.where(self.on_face, self.face_damping, self.barrier_damping)

    @property
    def is_jammed(self) -> Array:
        spent = (self.barrier_damping > _MOST_DAMPING) | (self.tries > _TRIES)
        return ~self.on_face & (spent | (self.idle >= _PATIENCE))

    def afresh(self, restarts: Array, cold: Array) -> "Schedule":
        return self._replace(
            warm=None if self.warm is None else self.warm & ~cold,
            barrier_damping=jnp.where(cold, 0, self.barrier_damping),
            threshold=jnp.where(restarts, _FIRST, self.threshold),
            idle=jnp.where(restarts, 0, self.idle),
            least=jnp.where(restarts, jnp.inf, self.least),
        )

    def after_barrier(
        self, problem: Problem, step: Step, convex: Array, has_ray: Array
    ) -> "Schedule":
        """Once a ray is known, only a feasible point is sought, and so no face."""
        old = self.barrier_damping
        raised = old * jnp.where(old < 1e-3, 100, jnp.where(old < 0.1, 10, 4))
        raised = jnp.maximum(raised, _FIRST_DAMPING)
        lowered = jnp.where(old > _FIRST_DAMPING / 100, old / 3, 0)
        travels = step.taken & (step.travel > _LONG) & (step.error > problem.precision.tol)
        idle = jnp.where(travels | (step.total < 0.9 * self.least), 0, self.idle + convex)
        near = (step.predicted <= self.threshold) & (step.error**2 <= _NEXT * self.threshold)
        near |= (idle % _IMPATIENT == _IMPATIENT - 1) & (step.error <= _NEAR)
        enters, threshold = step.taken & ~has_ray & near, self.threshold
        damping = jnp.where(step.taken & (step.part > _SHORT), lowered, raised)
        return self._replace(
            face_steps=jnp.where(enters, 0, self.face_steps),
            budget=self.tries + _BUDGET * (1 + 2 * jnp.int32(old > harmless(problem))),
            residual=jnp.ones_like(old),
            threshold=jnp.where(enters, _NEXT * jnp.minimum(threshold, step.predicted), threshold),
            barrier_damping=damping.astype(old.dtype),
            face_damping=jnp.zeros_like(old),
            idle=idle,
            least=jnp.where(travels, step.total, jnp.minimum(self.least, step.total)),
        )

    def after_face(
        self, problem: Problem, convex: Array, wrong: Array, saddle: Array, residual: Array
    ) -> tuple["Schedule", Array]:
        """Also returns whether the face was left because it holds a saddle.

        Until its multipliers are right, even a face with a minimum may need the barrier's damping.
        """
        old, slight = self.face_damping, harmless(problem)
        concave = saddle | (~convex & (old >= slight) & (self.face_steps > 1))
        improved = (self.face_steps > 0) & (residual < self.residual / 3)
        budget = self.budget - jnp.where(convex, ~improved, old >= slight)
        leaves = concave | wrong | (budget < 0)
        raised = jnp.where(old < slight, jnp.clip(100 * old, slight / 100, slight), 10 * old)
        raised = jnp.where(old < slight, raised, jnp.maximum(raised, 10 * self.barrier_damping))
        new = self._replace(
            face_steps=jnp.where(leaves, -1, self.face_steps + convex),
            budget=budget,
            residual=jnp.where(self.face_steps > 0, residual, 1),
            tries=self.tries + leaves,
            face_damping=jnp.where(convex, jnp.minimum(old, slight), raised),
        )
        return new, concave


def harmless(problem: Problem) -> float:
    """Negative curvature that so much damping hides is put down to rounding."""
    return max(10 * problem.precision.tol, problem.rounding)
