"""Choose a solver from the structure of f and g, and jit it. The result is cached on that."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import chunks, target
from .._arrays.control import on_mesh_of
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._solution import Solution, Solver
from .._tracing import lapack, program, sparsity
from .._tracing.curvature import choose_curvature
from .._tracing.patterns import Known
from .._tracing.sealed import per_device
from .._tracing.structure import prove
from . import choice, dual, interior, newton
from .choice import Choice
from .general import curvature, iteration
from .general.method import Method
from .interior.algebra import Dense
from .outcome import Options, Outcome
from .posed import Inputs, Posed, Settings
from .progress import Bar


def solver(
    slopes: program.Program, numbers: Sequence[Any], settings: Settings, leaves: int
) -> Callable[[Inputs], Solution]:
    """`slopes` maps the leaves of x to f, g and their gradients. x comes back as leaves."""
    slopes, exact = choose_curvature(slopes, settings.method.curvature, leaves)
    return _jitted(slopes, settings, choice.of(slopes, Known(numbers)) if exact else None)


def _name(method: Method, chosen: Choice | None) -> Solver:
    if chosen is None:
        return Solver.FIXED_POINT if method.curvature is None else Solver.SECANT
    if chosen.algebra_in_use() is not None:
        return Solver.INTERIOR
    return Solver.DUAL if chosen.structure.separable else Solver.NEWTON


@functools.lru_cache(maxsize=program.CACHE_SIZE)
def _jitted(
    traced: program.Program, settings: Settings, chosen: Choice | None
) -> Callable[[Inputs], Solution]:
    """`chosen` is None with gradients alone."""
    structure, switches = choice.switches_of(traced) if chosen else (prove(traced.jaxpr), None)
    if settings.uncapped or not structure.linear:
        structure = structure._replace(logistic=False)
    if chosen is None:
        cause = 'with gradients alone, as from NumPy code, a callback or curvature="secant"'
        sparsity.check_dense(sparsity.rows(traced.jaxpr), cause)
    pose, jaxpr = functools.partial(Posed.of, traced, structure, switches, settings), traced.jaxpr

    def by_interior(inputs: Inputs, options: Options) -> tuple[Outcome, Posed]:
        assert chosen is not None and chosen.algebra is not None
        posed = pose(inputs, Layout.gathered(inputs.x0), not isinstance(chosen.algebra, Dense))
        problem = posed.problem._replace(terms=None if structure.linear else posed.terms)
        return interior.solve(chosen.algebra, problem, posed.slopes, options, posed.locate), posed

    def by_dual(inputs: Inputs, options: Options) -> tuple[Outcome, Posed]:
        layout, sparse = Layout.of(inputs.x0), sparsity.by_products(jaxpr, separable=True)
        if switches is None and sparsity.rows(jaxpr) == 1:
            # Each pass then widens the data that it reads, so that no wide copy is stored.
            inputs = inputs._replace(numbers=inputs.given)
        posed = pose(inputs, layout.flattened() if sparse else layout, sparse)
        if sparse and options.acceptable is not None:
            # Products solve such rows less closely than factors do.
            looser = jnp.where(options.acceptable > 0, Precision.of(np.float32).tol, 0)
            options = options._replace(acceptable=looser.astype(options.tol.dtype))
        return dual.solve(posed.problem, posed.pieces(), options), posed

    def by_newton(inputs: Inputs, options: Options) -> tuple[Outcome, Posed]:
        columns = switches is None and sparsity.forms_columns(jaxpr, structure)
        layout = Layout.of(inputs.x0)
        posed = pose(inputs, layout.flattened() if columns else layout, False)
        posed = posed._replace(problem=posed.problem._replace(forms_columns=columns))
        return newton.solve(posed.problem, posed.pieces(), options), posed

    def by_gradients(inputs: Inputs, options: Options) -> tuple[Outcome, Posed]:
        posed, test = pose(inputs, Layout.of(inputs.x0), False), curvature.Probed
        if settings.rounding:  # secants cannot follow the flat faces which that has tilted
            posed = posed._replace(problem=posed.problem._replace(curvature_weight=1.0))
        return iteration.solve(settings.method, test, posed.problem, posed.pieces(), options), posed

    def run(name: Solver, inputs: Inputs) -> Solution:
        exact = {Solver.INTERIOR: by_interior, Solver.DUAL: by_dual, Solver.NEWTON: by_newton}
        bar = Bar() if settings.progress else None
        options = Options(inputs.tol, inputs.max_steps, settings.history, bar, inputs.acceptable)
        end, posed = exact.get(name, by_gradients)(inputs, options)
        if bar is not None:
            bar.close(end.nit)
        return posed.solution(end, name)

    def on_device(inputs: Inputs) -> Solution:
        with on_mesh_of(inputs):
            name = _name(settings.method, chosen)
            solve = lapack.in_groups(functools.partial(run, name))
            widths: dict[Solver, Callable[..., int]] = {
                Solver.DUAL: chunks.cached,
                Solver.INTERIOR: chunks.several,
                Solver.NEWTON: functools.partial(chunks.one_if_large, sparsity.largest_term(jaxpr)),
            }
            # Callbacks and the progress bar see a whole batch.
            chunked = name in widths and target.current().is_one_cpu
            if not chunked or settings.progress or jaxpr.effects:
                return solve(inputs)
            lanes = functools.partial(widths[name], sum(a.size for a in inputs.x0))
            return chunks.in_chunks(solve, lanes, inputs)

    @jax.jit
    def jaxfp(inputs: Inputs) -> Solution:
        with on_mesh_of(inputs):
            return per_device(on_device, inputs)

    return jaxfp
