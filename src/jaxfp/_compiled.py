"""The jitted solve, cached on the structure of f and g."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from . import _guarded, _program, _progress, _sprint
from . import _vec as v
from ._control import anchor_of, tie, when
from ._problem import Point, Problem
from ._run import Outcome, Run, Settings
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


Stage = Callable[[Inputs, Outcome | None, Array | None], tuple[Outcome, Solution]]


def solve(program: _program.Program, settings: Settings, inputs: Inputs) -> Solution:
    """`program` maps the leaves of x to f, g and their gradients. x comes back as leaves."""
    bar = _progress.open_bar(inputs.max_steps) if settings.progress else None
    outcome = None
    for stage in stages(program, settings):
        outcome, sol = stage(inputs, outcome, bar)
        # A plain call reads its status anyway, to warn. If it is final, the guarded loop,
        # which is most of the program, need not even be compiled.
        if not isinstance(sol.status, jax.core.Tracer) and int(sol.status) != RUNNING:
            break
    if bar is not None:
        _progress.close_bar(bar, sol.nit)
    return sol


@functools.lru_cache(maxsize=_program.CACHE_SIZE)
def stages(program: _program.Program, settings: Settings) -> list[Stage]:
    """The jitted sprint, if there is one, and the jitted guarded loop."""
    proven = prove(program.jaxpr)

    def pose(inputs: Inputs, start: Vec | None, bar: Array | None) -> Run:
        layout, count = Layout.of(inputs.x0), len(inputs.x0)
        lower, upper = layout.pack(inputs.lower), layout.pack(inputs.upper)
        start = tie(anchor_of(inputs), start or v.clip(layout.pack(inputs.x0), lower, upper))
        structure = proven._replace(uniform=proven.uniform and not layout.joined)
        problem = Problem.of(lower, upper, start, settings.equality, structure)
        if settings.nonnegative:
            problem = problem._replace(below_zero=v.full_like(lower, 0))

        def evaluate(x: Vec) -> Point:
            f, g, *slopes = _program.run(program.jaxpr, inputs.numbers, layout.unpack(x))
            return problem.point(x, f, g, layout.pack(slopes[:count]), layout.pack(slopes[count:]))

        return Run(problem, evaluate, settings, inputs.tol, inputs.max_steps, bar)

    def staged(solver: Callable[[Run, Outcome], Outcome]) -> Stage:
        @jax.jit
        def jaxfp(inputs: Inputs, o: Outcome | None, bar: Array | None) -> tuple[Outcome, Solution]:
            run = pose(inputs, None, bar)
            if o is None:
                o = solver(run, run.blank())
            else:
                # Posed again inside the branch, so that a skipped stage sets nothing up.
                o = when(o.status == RUNNING, lambda o: solver(pose(inputs, o.best.x, bar), o), o)
            return o, _solution(run.problem, Layout.of(inputs.x0), o)

        return jaxfp

    sprint = [_sprint.solve] if settings.method.has_sprint(proven) else []
    return [staged(solver) for solver in (*sprint, _guarded.solve)]


def _solution(problem: Problem, layout: Layout, outcome: Outcome) -> Solution:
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
