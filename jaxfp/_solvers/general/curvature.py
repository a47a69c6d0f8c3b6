"""Where the certificate gets its curvature: from probes here, or from autodiff in `newton`.

Each is a state of the loop, with the same four steps. `evaluate` takes in the next point, `judge`
asks for its certificate, `request` may ask for a probe, and `memory` wraps the method's state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select, when
from ..._arrays.vec import Vec
from ..._certificate import second_order
from ..._certificate.second_order import Examination, Finding, Hessian, Search
from ..._certificate.success import Certificate, certify
from ..._nlp import Curvature, Point, Problem, Slopes
from . import evaluation, rows
from .arrival import Arrival
from .method import Evaluation
from .probe import Probe, error_of


class Seen(NamedTuple):
    trial: Evaluation
    curvature: Curvature  # each slope's change per unit of its variable
    passes: Array | int = 0  # through f and g, for derivatives beyond the first
    probe: Point | None = None  # what was evaluated, where that may be a probe
    is_probe: Array | bool = False
    rescaled: Array | bool = False  # the residual now measures something else


class Question(NamedTuple):
    """The arguments of `certify` that do not depend on the source of curvature."""

    mu: Array
    tol: Array
    active: Array


class Judged(NamedTuple):
    seen: Seen
    certificate: Certificate
    beside: Vec  # a point on the way down from a saddle; or the next probe
    products: Array | int  # with the exact Hessian

    @property
    def point(self) -> Point:
        return self.seen.trial.point


class _Held(NamedTuple):
    value: Any


def certified(
    problem: Problem, seen: Seen, ask: Question, examine: Callable[[Array], Any]
) -> Certificate:
    return certify(problem, seen.trial.point, ask.mu, seen.curvature, examine, *ask[1:])


class Probed(NamedTuple):
    probe: Probe
    search: Search

    @classmethod
    def blank(cls, problem: Problem) -> "Probed":
        return cls(Probe.blank(problem), Search.blank(problem))

    def memory(self, state: Any) -> Any:
        """In a batch, a lane that is probing needs its method's state held still."""
        return _Held(state)

    def evaluate(
        self, problem: Problem, slopes: Slopes, arrival: Arrival, *_: Any
    ) -> tuple["Probed", Seen]:
        new = evaluation.first_order(problem, slopes, arrival.x)
        probe = self.probe.take(problem, new, arrival.length, arrival.mu)
        offsetting = rows.of(problem).offsetting(probe.origin, probe.linear)
        trial, rescaled = Evaluation(probe.origin, offsetting=offsetting), self.probe.known
        seen = Seen(trial, probe.curvature, 0, new, probe.pending, probe.known & ~rescaled)
        return self._replace(probe=probe), seen

    def judge(self, problem: Problem, seen: Seen, ask: Question) -> tuple["Probed", Judged]:
        probe, point, mu, no = self.probe, seen.trial.point, ask.mu, jnp.asarray(False)
        h, base = probe.curvature.at(mu), point.x + probe.offset

        def times(direction: Vec) -> tuple[Vec, Vec]:
            assert seen.probe is not None
            part = probe.move_along(direction)[1]
            change = point.descent(mu) - h * probe.offset - seen.probe.descent(mu)
            # Across a steep wall, the slopes of a probe are far larger, and so is their rounding.
            rounding = problem.slope_size(seen.probe, mu) * problem.precision.eps
            return change / part, (problem.slope_size(point, mu) * ask.tol + rounding) / part

        def examine(active: Array) -> tuple[Finding, tuple[Search, Vec]]:
            def search(state: tuple[Search, Vec]) -> tuple[Search, Vec]:
                hessian = Hessian(times, abs(h), error_of(problem, ask.tol))
                test = Examination(problem, point, mu, hessian, ask.tol)
                s = select(probe.taken == 1, test.begin(abs(probe.offset) > 0), state[0])
                s, direction = test.resume(s, probe.taken - 1, active)
                return s, v.where(s.done, s.beside, base + probe.move_along(direction)[0])

            # Until it is examined, a point is no minimum, and has no search that could go on.
            idle = self.search._replace(done=~active, finding=Finding(no, no))
            end = when(active, search, (idle, base))
            return end[0].finding, end

        def examine_separable(active: Array) -> tuple[Finding, tuple[Search, Vec]]:
            finding = second_order.of_separable(problem, point, h, mu, ask.tol, active)[0]
            concave = second_order.concave(problem, point, h, mu, ask.tol)
            length, seed = problem.typical(point), probe.taken
            beside = second_order.scattered(problem, point.x, length, concave, seed)
            return finding, (self.search._replace(done=~no), beside)

        # Only its own probe can vouch for a point. Variables that have run far must first return.
        active = ask.active & (probe.taken > 0)
        if seen.trial.offsetting is not None:
            active &= ~seen.trial.offsetting.any()
        test = examine_separable if problem.structure.separable else examine
        certificate = certified(problem, seen, ask._replace(active=active), test)
        search, beside = certificate.search
        return Probed(probe, search), Judged(seen, certificate, beside, 0)

    def request(
        self, problem: Problem, now: Judged, idle: Array, length: Array, tol: Array, going: Array
    ) -> tuple["Probed", Array, Vec]:
        probe, verdict = self.probe, now.certificate.verdict
        first = going & probe.is_wanted(problem, verdict, tol, idle, length)
        pending = first | (going & ~self.search.done)
        offset = v.where(first, probe.first_offset(problem, verdict.multiplier, tol), probe.offset)
        refused = going & ~pending & probe.pending & (verdict.residual <= tol)
        probe = probe.after_refusal(refused, verdict.residual / tol)
        probe = probe._replace(taken=probe.taken + pending, pending=pending, offset=offset)
        return self._replace(probe=probe), pending, v.where(first, now.point.x + offset, now.beside)
