"""The jitted solve, cached on the structure of f and g."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.control import anchor_of, on_mesh_of, tie
from .._arrays.vec import Layout, Vec
from .._nlp import Problem
from .._solution import Solution, Status
from .._tracing import jacobian, program
from .._tracing.curvature import choose_curvature
from .._tracing.modes import unchecked
from .._tracing.structure import prove
from . import iteration
from .iteration import Settings


class Inputs(NamedTuple):
    numbers: Sequence[Array]
    lower: Sequence[Array]
    upper: Sequence[Array]
    x0: Sequence[Array]
    tol: Array
    max_steps: Array


def solve(slopes: program.Program, settings: Settings, inputs: Inputs) -> Solution:
    """`slopes` maps the leaves of x to f, g and their gradients. x comes back as leaves."""
    slopes, exact = choose_curvature(slopes, settings.method.curvature, len(inputs.x0))
    return solver(slopes, settings, exact)(inputs)


@functools.lru_cache(maxsize=program.CACHE_SIZE)
def solver(
    traced: program.Program, settings: Settings, exact: bool
) -> Callable[[Inputs], Solution]:
    proven = prove(traced.jaxpr)

    @jax.jit
    def jaxfp(inputs: Inputs) -> Solution:
        with on_mesh_of(inputs):
            return unchecked(lambda: run(inputs))

    def run(inputs: Inputs) -> Solution:
        layout, count = Layout.of(inputs.x0), len(inputs.x0)
        lower, upper = layout.pack(inputs.lower), layout.pack(inputs.upper)
        start = tie(anchor_of(inputs), v.clip(layout.pack(inputs.x0), lower, upper))
        shape = np.shape(settings.equality)
        structure = proven._replace(uniform=proven.uniform and not (layout.joined or shape))
        problem = Problem.of(lower, upper, start, settings.equality, structure, exact)
        if settings.nonnegative:
            problem = problem._replace(below_zero=None)

        def slopes(x: Vec, *weights: Array) -> tuple[tuple[Vec, Vec], tuple[Array, Array]]:
            rows, leaves = () if weights else shape, layout.unpack(x)
            if rows:
                f, g, *both = jacobian.run(traced.jaxpr, inputs.numbers, rows[0], leaves)
            else:
                f, g, *both = program.run(traced.jaxpr, inputs.numbers, [*weights, *leaves])
            return (layout.pack(both[:count]), layout.pack(both[count:], rows)), (f, g)

        end = iteration.solve(problem, slopes, settings, inputs.tol, inputs.max_steps)
        best = end.best
        return Solution(
            x=layout.unpack(best.x),
            fun=best.f,
            constraint=best.g,
            multiplier=best.multiplier,
            at_lower=layout.unpack(~problem.can_fall(best.x)),
            at_upper=layout.unpack(~problem.can_rise(best.x)),
            residual=best.residual,
            nit=end.nit,
            nfev=end.nfev,
            status=end.status,
            success=end.status == Status.SUCCESS,
            history=end.history,
            nhev=end.nhev,
        )

    return jaxfp
