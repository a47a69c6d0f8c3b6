"""Where the loop's test of optimality gets its curvature: nowhere, from probes, or from autodiff.

Each class is a state of the loop, with the same five steps. `evaluate` takes in the next point,
`confirm` finishes the verdict on it, `request` may ask for a probe, `escape` looks for a way off a
saddle, and `memory` wraps the method's state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.control import Unheld, when
from ..._arrays.vec import Vec
from ..._methods.base import Evaluation
from ..._nlp import Curvature, Point, Problem, Slopes
from ..._verdict import reduction, saddle
from ..._verdict.kkt import Verdict
from . import evaluation, row_sizes, rows
from .arrival import Arrival
from .evidence import LENGTHENING, Quiet, Steps
from .probe import Probe

# With secants, a residual this far below tol needs no further evidence.
_FAR_BELOW = 1e-3


class Seen(NamedTuple):
    trial: Evaluation
    curvature: Curvature | None  # each slope's change per unit of its variable
    passes: int = 0  # through f and g, for derivatives beyond the first
    rescaled: Array | bool = False  # the residual now measures something else


class Judged(NamedTuple):
    seen: Seen
    verdict: Verdict
    passed: Array  # the KKT test
    cornered: Array  # no variable can ease a violation

    @property
    def point(self) -> Point:
        return self.seen.trial.point


class Confirmation(NamedTuple):
    trial: Evaluation  # for the method
    success: Array
    due: Array | bool = False  # at most a fresh probe is wanting
    final: Array | bool = False  # it is a success if the next step predicts a negligible reduction


class Escape(NamedTuple):
    found: Array
    x: Vec
    products: Array


class _Held(NamedTuple):
    value: Any


class Absent(NamedTuple):
    """For the paper's methods, which assume that no slope vanishes."""

    @classmethod
    def blank(cls, problem: Problem) -> "Absent":
        return cls()

    def memory(self, state: Any) -> Any:
        return Unheld(state)

    def evaluate(
        self, problem: Problem, slopes: Slopes, arrival: Arrival, *_: Any
    ) -> tuple["Absent", Seen]:
        return self, Seen(Evaluation(evaluation.first_order(problem, slopes, arrival.x)), None)

    def confirm(self, problem: Problem, now: Judged, *_: Any) -> tuple["Absent", Confirmation]:
        return self, Confirmation(now.seen.trial, now.passed)

    def request(self, problem: Problem, now: Judged, *_: Any) -> tuple["Absent", Array, Vec]:
        return self, jnp.asarray(False), now.point.x

    def escape(self, *_: Any) -> tuple["Absent", None]:
        return self, None


class Exact(NamedTuple):
    steps: Steps
    left_at: Array  # f at the last saddle
    probes: Unheld[row_sizes.Probes] | None

    @classmethod
    def blank(cls, problem: Problem) -> "Exact":
        zero = jnp.zeros((), problem.start.dtype)
        return cls(Steps(jnp.int32(0), zero), zero + jnp.nan, cls._no_probes(problem))

    @staticmethod
    def _no_probes(problem: Problem) -> Unheld[row_sizes.Probes] | None:
        return Unheld(row_sizes.Probes.blank(problem))

    def memory(self, state: Any) -> Any:
        return Unheld(state)

    def evaluate(
        self,
        problem: Problem,
        slopes: Slopes,
        arrival: Arrival,
        lengths: Callable[[Vec], Vec],
        count: Array,
    ) -> tuple["Exact", Seen]:
        assert self.probes is not None
        trial, tested, probes = evaluation.second_order(
            problem, slopes, arrival, lengths(arrival.x), self.probes.value, count
        )
        return self._replace(probes=Unheld(probes)), Seen(trial, tested, row_sizes.PRODUCTS)

    def confirm(
        self, problem: Problem, now: Judged, length: Array, tol: Array
    ) -> tuple["Exact", Confirmation]:
        assert now.seen.curvature is not None
        point, mu = now.point, now.verdict.multiplier
        h = abs(now.seen.curvature.at(mu))
        settled = now.passed & self.steps.settle(problem, point, h, mu, tol)
        slowing = self.steps.are_slowing(problem, length, LENGTHENING)
        small = reduction.is_small(problem, point, mu, tol)
        final = settled & ~small
        negligible = reduction.negligible(problem, point, h, mu, tol, self.error(tol))
        trial = now.seen.trial._replace(final=final, negligible=jnp.where(final, negligible, 0))
        confirmation = Confirmation(trial, settled & small, False, final)
        return self._replace(steps=self.steps.after(length, now.passed & slowing)), confirmation

    def error(self, tol: Array) -> Array:
        """In x, that an accurate step may leave."""
        return tol

    def request(self, problem: Problem, now: Judged, *_: Any) -> tuple["Exact", Array, Vec]:
        return self, jnp.asarray(False), now.point.x

    def escape(
        self, problem: Problem, now: Judged, tol: Array, active: Array
    ) -> tuple["Exact", Escape]:
        point, mu, trial = now.point, now.verdict.multiplier, now.seen.trial
        active &= saddle.is_new(problem, point.f, self.left_at)

        def search(_: Escape) -> Escape:
            assert trial.hessian is not None and trial.curvature is not None
            second = trial.hessian(mu), trial.curvature.at(jnp.abs(mu))
            return Escape(*saddle.descent(problem, point, mu, *second, tol, active))

        end = when(active, search, Escape(jnp.asarray(False), point.x, jnp.int32(0)))
        return self._replace(left_at=jnp.where(end.found, point.f, self.left_at)), end


class Constant(Exact):
    """For a quadratic program, whose Hessian is a stored matrix."""

    @staticmethod
    def _no_probes(problem: Problem) -> None:
        return None

    def evaluate(
        self, problem: Problem, slopes: Slopes, arrival: Arrival, *_: Any
    ) -> tuple["Exact", Seen]:
        return self, Seen(*evaluation.with_matrix(problem, slopes, arrival.x))

    def error(self, tol: Array) -> Array:
        return jnp.zeros_like(tol)

    def escape(
        self, problem: Problem, now: Judged, tol: Array, active: Array
    ) -> tuple["Exact", Escape]:
        assert problem.quadratic is not None
        return super().escape(problem, now, tol, active & ~problem.quadratic.convex)


class Probed(NamedTuple):
    probe: Probe
    steps: Steps
    quiet: Quiet

    @classmethod
    def blank(cls, problem: Problem) -> "Probed":
        point, zero = problem.blank_point(), jnp.int32(0)
        quiet = Quiet(zero, point.f + jnp.inf, point.g)
        return cls(Probe.blank(problem), Steps(zero, point.f), quiet)

    def memory(self, state: Any) -> Any:
        """In a batch, a lane that is probing needs its method's state held still."""
        return _Held(state)

    def evaluate(
        self, problem: Problem, slopes: Slopes, arrival: Arrival, *_: Any
    ) -> tuple["Probed", Seen]:
        new = evaluation.first_order(problem, slopes, arrival.x)
        probe = self.probe.take(problem, new, arrival.length, arrival.mu)
        seen = Seen(Evaluation(probe.origin), probe.curvature, 0, self.probe.is_first)
        return self._replace(probe=probe), seen

    def confirm(
        self, problem: Problem, now: Judged, length: Array, tol: Array
    ) -> tuple["Probed", Confirmation]:
        point, mu, h, quiet = now.point, now.verdict.multiplier, self.probe.secant, self.quiet
        due = now.passed & self.steps.settle(problem, point, h, mu, tol)
        # A coupled model that is still too stiff drifts on, in steps that do not shrink.
        factor = LENGTHENING if problem.structure.separable else 1 / LENGTHENING
        slowing = ~self.probe.pending & self.steps.are_slowing(problem, length, factor)
        if not problem.structure.separable:
            quiet = quiet.after(
                point, mu, reduction.negligible(problem, point, h, mu, tol, tol), slowing
            )
            sure = quiet.is_long | (now.verdict.residual <= _FAR_BELOW * tol)
            due &= sure | reduction.is_small(problem, point, mu, tol)
        offsetting = rows.of(problem).offsetting(point, h)
        trial = now.seen.trial._replace(final=now.passed & ~due, offsetting=offsetting)
        due = due if offsetting is None else due & ~offsetting.any()
        new = Probed(self.probe, self.steps.after(length, now.passed & slowing), quiet)
        return new, Confirmation(trial, due & ~self.probe.stale, due)

    def request(
        self,
        problem: Problem,
        now: Judged,
        due: Array,
        idle: Array,
        length: Array,
        tol: Array,
        going: Array,
    ) -> tuple["Probed", Array, Vec]:
        probe, beside = self.probe.request(problem, now.verdict, tol, idle, length, due)
        pending = probe.pending & going
        return self._replace(probe=probe._replace(pending=pending)), pending, beside

    def escape(self, *_: Any) -> tuple["Probed", None]:
        return self, None
