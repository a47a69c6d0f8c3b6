"""From the caller's arrays and traced functions to a solver's `Problem`, and back."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.control import anchor_of, like, tie
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._nlp import Box, Problem, Slopes, SparseRows, Warm
from .._solution import Solution, Solver, Status
from .._tracing import jacobian, kinks, linear, program, terms
from .._tracing.structure import Structure
from .._tracing.switches import Switches
from . import forcing
from .general.method import Method
from .outcome import Outcome
from .pieces import Kinked, Pieces


class Settings(NamedTuple):
    """The options that change the compiled program."""

    method: Method
    equality: Any  # of one row, or of each of several
    nonnegative: bool  # known before the solve, which saves passes over x
    uncapped: bool  # likewise
    rounding: float  # see `Problem`
    history: int  # entries to record
    progress: bool


class Inputs(NamedTuple):
    numbers: Sequence[Array]
    lower: Sequence[Array]
    upper: Sequence[Array]
    x0: Sequence[Array]
    tol: Array
    acceptable: Array | None  # see `Options`
    max_steps: Array
    warm: Warm | None
    given: Sequence[Array]  # the numbers, in the caller's type where that is narrower


class Posed(NamedTuple):
    problem: Problem
    slopes: Slopes
    locate: Callable[[Vec], kinks.Kinks] | None  # None without kinks
    terms: Callable[[Vec], Array]  # see `Problem`
    box: Box  # the caller's, before any variable was fixed
    layout: Layout

    @classmethod
    def of(
        cls,
        traced: program.Program,
        structure: Structure,
        switches: Switches | None,
        settings: Settings,
        inputs: Inputs,
        layout: Layout,
        sparse: bool,
    ) -> "Posed":
        """The Jacobian of `sparse` rows is known by its products."""
        box = Box(layout.pack(inputs.lower), layout.pack(inputs.upper))
        start = tie(anchor_of(inputs), box.clip(layout.pack(inputs.x0)))
        shape = np.shape(settings.equality)
        uniform = structure.uniform and not (layout.joined or shape)
        problem = Problem.of(box, start, settings.equality, structure._replace(uniform=uniform))
        problem = problem._replace(rounding=settings.rounding, warm=inputs.warm)
        slopes = _slopes(traced, inputs.numbers, layout, shape)
        if sparse:
            slopes = _by_products(slopes, problem.blank_rows())
            problem = problem._replace(rows=SparseRows(np.array(settings.equality)))
        if settings.nonnegative:
            problem = problem._replace(sizes=problem.sizes._replace(start=None))
        if switches is None:
            problem, slopes = forcing.presolved(problem, slopes)
        data = [*inputs.numbers, *([like(start.blocks[0], problem.blank_rows())] if shape else [])]
        locate = switches and functools.partial(kinks.locate, switches, data, layout)
        sizes = functools.partial(terms.of_rows, traced.jaxpr, data, layout)
        return cls(problem, slopes, locate, sizes, box, layout)

    def pieces(self) -> Pieces:
        if self.locate is None:
            return Pieces(self.problem, self.slopes)
        return Kinked(self.problem, self.slopes, self.locate)

    def solution(self, end: Outcome, name: Solver) -> Solution:
        def of_rows(g: Array) -> Array:
            return jnp.where(g == -_no_limit(g), -jnp.inf, g)

        best, history, box, layout = end.best, end.history, self.box, self.layout
        return Solution(
            x=layout.unpack(best.x),
            fun=best.f,
            constraint=of_rows(best.g),
            multiplier=best.multiplier,
            at_lower=layout.unpack(~box.can_fall(best.x)),
            at_upper=layout.unpack(~box.can_rise(best.x)),
            residual=best.residual,
            nit=end.nit,
            nfev=end.nfev,
            status=end.status,
            success=end.status == Status.SUCCESS,
            history=history and history._replace(constraint=of_rows(history.constraint)),
            nhev=end.nhev,
            solver=jnp.full_like(end.status, name),
            secants=end.secants,
        )


def _slopes(
    traced: program.Program, given: Sequence[Array], layout: Layout, shape: tuple[int, ...]
) -> Slopes:
    def slopes(x: Vec, *weights: Array) -> Any:
        rows, leaves = () if weights else shape, layout.unpack(x)
        types: list[Any] = [a.aval for a in program.binders(traced.jaxpr)]
        pairs = zip(given, types, strict=False)
        numbers = [a if a.dtype == b.dtype else a.astype(b.dtype) for a, b in pairs]
        if rows:
            f, g, *both = jacobian.run(traced.jaxpr, numbers, rows[0], leaves)
        else:
            f, g, *both = program.run(
                traced.jaxpr, numbers, [*(like(leaves[0], w) for w in weights), *leaves]
            )
        g = jnp.where(g == -jnp.inf, -_no_limit(g), g)
        return (layout.pack(both[: len(leaves)]), layout.pack(both[len(leaves) :], rows)), (f, g)

    return slopes


def _no_limit(g: Array) -> float:
    """The slack that stands for that of a row whose limit is infinite."""
    return min(Precision.of(g.dtype).huge / 2**10, 1e60)


def _by_products(weighted: Slopes, zeros: Array) -> Slopes:
    def slopes(x: Vec, *weights: Array) -> Any:
        if weights:
            return weighted(x, *weights)
        (grad, _), values = weighted(x, zeros)
        return (grad, linear.jacobian(lambda w: weighted(x, w)[0][1], x, zeros)), values

    return slopes
