"""Choose a solver from the structure of f and g, and jit it. The result is cached on that."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import chunks, target
from .._arrays.control import anchor_of, like, on_mesh_of, tie
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._methods.adaptive import Newton
from .._methods.base import Method
from .._nlp import Box, Problem, Slopes, SparseRows, Warm
from .._solution import Solution, Solver, Status
from .._tracing import jacobian, kinks, lapack, linear, program, sparsity, terms
from .._tracing.curvature import choose_curvature
from .._tracing.patterns import Known
from .._tracing.sealed import per_device
from .._tracing.structure import prove
from . import choice, forcing, interior, separable
from .choice import Choice
from .general import curvature, iteration
from .interior.algebra import Dense
from .outcome import Options, Outcome
from .pieces import Kinked, Pieces
from .progress import Bar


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


def solver(
    slopes: program.Program, numbers: Sequence[Any], settings: Settings, leaves: int
) -> Callable[[Inputs], Solution]:
    """`slopes` maps the leaves of x to f, g and their gradients. x comes back as leaves."""
    slopes, exact = choose_curvature(slopes, settings.method.curvature, leaves)
    return _jitted(slopes, settings, choice.of(slopes, Known(numbers)) if exact else None)


def _name(method: Method, chosen: Choice | None) -> Solver:
    if chosen is None:
        return Solver.FIXED_POINT if method.curvature is None else Solver.SECANT
    if chosen.algebra is not None and not (chosen.few_rows and target.is_sharded()):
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
    shape = np.shape(settings.equality)

    def on_device(inputs: Inputs) -> Solution:
        with on_mesh_of(inputs):
            name = _name(settings.method, chosen)
            solve = lapack.in_groups(functools.partial(run, name))
            # Callbacks and the progress bar see a whole batch, and the dual solver gains nothing.
            chunked = name in (Solver.NEWTON, Solver.INTERIOR) and target.current().is_one_cpu
            if not chunked or settings.progress or traced.jaxpr.effects:
                return solve(inputs)
            by_size = functools.partial(chunks.one_if_large, sparsity.largest_term(traced.jaxpr))
            width = by_size if name == Solver.NEWTON else chunks.several
            lanes = functools.partial(width, sum(a.size for a in inputs.x0))
            return chunks.in_chunks(solve, lanes, inputs)

    def run(name: Solver, inputs: Inputs) -> Solution:
        algebra = chosen.algebra if chosen and name == Solver.INTERIOR else None
        if algebra is None:
            sparse = name == Solver.DUAL and sparsity.by_products(traced.jaxpr, separable=True)
            columns = name == Solver.NEWTON and switches is None
            columns = columns and sparsity.forms_columns(traced.jaxpr, structure)
            layout = Layout.of(inputs.x0).flattened() if sparse or columns else Layout.of(inputs.x0)
        else:
            sparse, columns, layout = (
                not isinstance(algebra, Dense),
                False,
                Layout.gathered(inputs.x0),
            )
        box = Box(layout.pack(inputs.lower), layout.pack(inputs.upper))
        start = tie(anchor_of(inputs), box.clip(layout.pack(inputs.x0)))
        uniform = structure.uniform and not (layout.joined or shape)
        problem = Problem.of(box, start, settings.equality, structure._replace(uniform=uniform))
        problem = problem._replace(
            forms_columns=columns, rounding=settings.rounding, warm=inputs.warm
        )
        slopes = _slopes(traced, inputs.numbers, layout, shape)
        data = [*inputs.numbers, *([like(start.blocks[0], problem.blank_rows())] if shape else [])]
        if sparse:
            slopes = _by_products(slopes, problem.blank_rows())
            problem = problem._replace(rows=SparseRows(np.array(settings.equality)))
        if algebra is not None and not structure.linear:
            problem = problem._replace(
                terms=functools.partial(terms.of_rows, traced.jaxpr, data, layout)
            )
        if settings.nonnegative:
            problem = problem._replace(sizes=problem.sizes._replace(start=None))
        if switches is None:
            problem, slopes = forcing.presolved(problem, slopes)
        bar, acceptable = Bar() if settings.progress else None, inputs.acceptable
        if sparse and algebra is None and acceptable is not None:
            # Products solve such rows less closely than factors do.
            acceptable = jnp.where(acceptable > 0, Precision.of(np.float32).tol, acceptable)
        options = Options(inputs.tol, inputs.max_steps, settings.history, bar, acceptable)

        locate = switches and functools.partial(kinks.locate, switches, data, layout)
        pieces = Kinked(problem, slopes, locate) if locate else Pieces(problem, slopes)
        if algebra is not None:
            end = interior.solve(algebra, problem, slopes, options, locate)
        elif name == Solver.DUAL:
            end = separable.solve(problem, pieces, options)
        elif name == Solver.NEWTON:
            end = iteration.solve(Newton(), curvature.Exact, problem, pieces, options)
        else:
            end = iteration.solve(settings.method, curvature.Probed, problem, pieces, options)
        if bar is not None:
            bar.close(end.nit)
        return _solution(end, box, layout, name)

    @jax.jit
    def jaxfp(inputs: Inputs) -> Solution:
        with on_mesh_of(inputs):
            return per_device(on_device, inputs)

    return jaxfp


def _slopes(
    traced: program.Program, numbers: Sequence[Array], layout: Layout, shape: tuple[int, ...]
) -> Slopes:
    def slopes(x: Vec, *weights: Array) -> Any:
        rows, leaves = () if weights else shape, layout.unpack(x)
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


def _solution(end: Outcome, box: Box, layout: Layout, name: Solver) -> Solution:
    def of_rows(g: Array) -> Array:
        return jnp.where(g == -_no_limit(g), -jnp.inf, g)

    best, history = end.best, end.history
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
    )
