"""The jitted solve, cached on the structure of f and g."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from . import _loop, _program, _progress
from . import _vec as v
from ._control import anchor_of, tie, when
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
    bar = _progress.open_bar(inputs.max_steps) if settings.progress else None
    outcome, sol = begin(inputs, bar) if begin else (None, None)
    # A plain call reads its status anyway, to warn. If it is final, the guarded loop,
    # which is most of the program, need not even be compiled.
    if sol is None or isinstance(sol.status, jax.core.Tracer) or int(sol.status) == RUNNING:
        sol = finish(inputs, outcome, bar)
    if bar is not None:
        _progress.close_bar(bar, sol.nit)
    return sol


@functools.lru_cache(maxsize=_program.CACHE_SIZE)
def stages(program: _program.Program, settings: _loop.Settings) -> tuple[Any, Any]:
    """The jitted sprint, if there is one, and the jitted guarded loop."""
    proven = prove(program.jaxpr)

    def pose(inputs: Inputs, o: _loop.Outcome | None = None) -> tuple[Problem, _loop.Evaluate]:
        layout, count = Layout.of(inputs.x0), len(inputs.x0)
        lower, upper = layout.pack(inputs.lower), layout.pack(inputs.upper)
        start = o.best.x if o else v.clip(layout.pack(inputs.x0), lower, upper)
        start = tie(anchor_of(inputs), start)
        structure = proven._replace(uniform=proven.uniform and not layout.joined)
        problem = Problem.of(lower, upper, start, settings.equality, structure)

        def evaluate(x: Vec) -> Point:
            f, g, *slopes = _program.run(program.jaxpr, inputs.numbers, layout.unpack(x))
            return problem.point(x, f, g, layout.pack(slopes[:count]), layout.pack(slopes[count:]))

        return problem, evaluate

    def run(
        stage: Any, inputs: Inputs, o: _loop.Outcome | None, bar: Array | None
    ) -> _loop.Outcome:
        problem, evaluate = pose(inputs, o)
        o = o or _loop.blank(problem, settings)
        return stage(problem, evaluate, settings, inputs.tol, inputs.max_steps, o, bar)

    @jax.jit
    def jaxfp_begin(inputs: Inputs, bar: Array | None) -> tuple[_loop.Outcome, Solution]:
        outcome = run(_loop.try_sprint, inputs, None, bar)
        return outcome, _solution(pose(inputs)[0], Layout.of(inputs.x0), outcome)

    @jax.jit
    def jaxfp_finish(inputs: Inputs, o: _loop.Outcome | None, bar: Array | None) -> Solution:
        def guarded(o: _loop.Outcome | None) -> _loop.Outcome:
            return run(_loop.guarded, inputs, o, bar)

        outcome = guarded(o) if o is None else when(o.status == RUNNING, guarded, o)
        return _solution(pose(inputs)[0], Layout.of(inputs.x0), outcome)

    return jaxfp_begin if settings.method.has_sprint(proven) else None, jaxfp_finish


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
