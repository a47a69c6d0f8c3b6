"""The jitted solve, cached on the structure of f and g."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from . import _loop, _program
from . import _vec as v
from ._control import anchor_of, tie
from ._problem import Point, Problem
from ._solution import RUNNING, Solution, Status
from ._structure import prove
from ._vec import Layout, Vec


class Inputs(NamedTuple):
    numbers: Sequence[Array]
    lower: Sequence[Array]
    upper: Sequence[Array]
    x0: Sequence[Array]
    tol: Array
    max_steps: Array


def solve(program: _program.Program, settings: _loop.Settings, inputs: Inputs) -> Solution:
    """`program` maps the leaves of x to f, g and their gradients. x comes back as leaves."""
    begin, finish = stages(program, settings)
    opening, sol = begin(inputs)
    # A plain call reads its status anyway, to warn. If it is final, the guarded loop,
    # which is most of the program, need not even be compiled.
    if (
        not (isinstance(sol.status, jax.core.Tracer) or settings.progress)
        and int(sol.status) != RUNNING
    ):
        return sol
    return finish(inputs, opening)


@functools.lru_cache(maxsize=_program.CACHE_SIZE)
def stages(
    program: _program.Program, settings: _loop.Settings
) -> tuple[
    Callable[[Inputs], tuple[_loop.Opening, Solution]], Callable[[Inputs, _loop.Opening], Solution]
]:
    def pose(inputs: Inputs) -> tuple[Problem, _loop.Evaluate]:
        layout, count = Layout.of(inputs.x0), len(inputs.x0)
        lower, upper = layout.pack(inputs.lower), layout.pack(inputs.upper)
        start = tie(anchor_of(inputs), v.clip(layout.pack(inputs.x0), lower, upper))
        structure = prove(program.jaxpr)
        structure = structure._replace(uniform=structure.uniform and not layout.joined)
        problem = Problem(lower, upper, start, settings.equality, structure)

        def evaluate(x: Vec) -> Point:
            f, g, *slopes = _program.run(program.jaxpr, inputs.numbers, layout.unpack(x))
            return problem.point(x, f, g, layout.pack(slopes[:count]), layout.pack(slopes[count:]))

        return problem, evaluate

    @jax.jit
    def jaxfp_begin(inputs: Inputs) -> tuple[_loop.Opening, Solution]:
        problem, evaluate = pose(inputs)
        opening = _loop.begin(problem, evaluate, settings, inputs.tol, inputs.max_steps)
        return opening, _solution(problem, Layout.of(inputs.x0), opening.outcome)

    @jax.jit
    def jaxfp_finish(inputs: Inputs, opening: _loop.Opening) -> Solution:
        problem, evaluate = pose(inputs)
        outcome = _loop.finish(problem, evaluate, settings, inputs.tol, inputs.max_steps, opening)
        return _solution(problem, Layout.of(inputs.x0), outcome)

    return jaxfp_begin, jaxfp_finish


def _solution(problem: Problem, layout: Layout, outcome: _loop.Outcome) -> Solution:
    best = outcome.best
    return Solution(
        x=layout.unpack(best.x),
        fun=best.f,
        constraint=best.g,
        multiplier=best.multiplier,
        at_lower=layout.unpack(~problem.can_fall(best.x)),
        at_upper=layout.unpack(~problem.can_rise(best.x)),
        residual=best.residual,
        nit=outcome.nit,
        nfev=outcome.nfev,
        status=outcome.status,
        success=outcome.status == Status.SUCCESS,
        history=outcome.history,
    )
