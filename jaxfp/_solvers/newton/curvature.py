"""Exact products with the Hessian, for the step and for the certificate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import Unheld, when
from ..._arrays.random import random_signs
from ..._arrays.vec import Vec
from ..._certificate.second_order import Examination, Finding, Hessian
from ..._nlp import Point, Problem, Slopes
from ..general.arrival import Arrival
from ..general.curvature import Judged, Question, Seen, certified
from ..general.evaluation import inside, with_poles
from ..general.method import Evaluation
from .row_sizes import Probes, RowSizes, measured

# How far the size of a row of the Hessian may exceed what the products at this point show.
_STEADIER = 30.0


class Exact(NamedTuple):
    probes: Unheld[Probes]

    @classmethod
    def blank(cls, problem: Problem) -> "Exact":
        return cls(Unheld(Probes.blank(problem)))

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
        trial, found = _second_order(
            problem, slopes, arrival, lengths(arrival.x), self.probes.value, count
        )
        return Exact(Unheld(found.probes)), Seen(trial, found.for_test, found.products)

    def judge(self, problem: Problem, seen: Seen, ask: Question) -> tuple["Exact", Judged]:
        trial, point, no = seen.trial, seen.trial.point, jnp.asarray(False)
        assert trial.hessian is not None and trial.curvature is not None
        product, sizes = trial.hessian(ask.mu), trial.curvature.at(jnp.abs(ask.mu))
        error = max(problem.precision.eps**0.5, problem.rounding)

        def hessian() -> Hessian:
            # The model's sizes are steadier, but may rest on lengths far beyond the variables'.
            # And beside those, a nearly empty variable's row would seem far larger than it is.
            length, least = v.maximum(problem.typical(point), problem.share(point)), sizes
            wide = product(random_signs(length, jnp.int32(0)) * length) / length
            for other in (seen.curvature.at(ask.mu), wide):
                least = v.where(abs(other) > 0, v.minimum(least, abs(other) * _STEADIER), least)
            return Hessian(lambda d: (product(d), None), least, error)

        def examine(active: Array) -> tuple[Finding, tuple[Vec, Array]]:
            def search(_: Any) -> tuple[Finding, tuple[Vec, Array]]:
                test = Examination(problem, point, ask.mu, hessian(), ask.tol)
                end = test.resume(test.begin(), None, active)[0]
                return end.finding, (end.beside, end.products + 1)

            return when(active, search, (Finding(no, no), (point.x, jnp.int32(0))))

        certificate = certified(problem, seen, ask, examine)
        return self, Judged(seen, certificate, *certificate.search)

    def request(self, problem: Problem, now: Judged, *_: Any) -> tuple["Exact", Array, Vec]:
        return self, jnp.asarray(False), now.point.x


def _second_order(
    problem: Problem, slopes: Slopes, arrival: Arrival, length: Vec, old: Probes, count: Array
) -> tuple[Evaluation, RowSizes]:
    """`length` is the scale of the next move, and `count` that of the evaluations so far."""
    x = arrival.x
    point, products = _linearised(problem, inside(problem, slopes, x), x, arrival.mu)
    found = measured(problem, point, products, arrival, length, old, count)
    # On a bound, x^1.5 has an infinite curvature. With a huge one, the variable can edge off it.
    huge = (problem.slope_size(point, arrival.mu) / (length * problem.precision.tol)).or_zero()
    sizes = found.for_model._replace(of_f=v.where(found.infinite, huge, found.for_model.of_f))

    def hessian(mu: Array) -> Callable[[Vec], Vec]:
        def product(d: Vec) -> Vec:
            in_f, in_g = products(d)
            return v.where(found.infinite, huge * d, in_f if in_g is None else in_f + in_g * mu)

        return product

    trial = Evaluation(with_poles(problem, point, sizes), sizes, hessian)
    return trial, found


def _linearised(problem: Problem, slopes: Slopes, x: Vec, mu: Array) -> tuple[Point, Any]:
    """The point, and the products with the Hessians of f and g, which reuse its work."""
    linear = problem.structure.linear

    def apart(x: Vec) -> tuple[tuple[Vec, Vec | None], tuple]:
        (grad, jac), values = slopes(x)
        return (grad, None if linear else jac), (*values, grad, jac)

    # The curvature of several rows joins f's, so that one product serves them all.
    def joined(x: Vec) -> tuple[tuple[Vec, Vec | None], tuple]:
        (grad, weighted), values = slopes(x, mu)
        return (grad if linear else grad + weighted, None), (*values, grad)

    _, products, first = jax.linearize(joined if mu.ndim else apart, x, has_aux=True)
    jac = [slopes(x)[0][1]] if mu.ndim else []
    return problem.point(x, *first, *jac), products
