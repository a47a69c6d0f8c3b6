"""The choice, made when tracing, between exact second derivatives and secants."""

import functools
import math
from typing import Any

import jax
from jax import Array
from jax.extend import core

from . import program, sparsity
from .incidence import shape_of
from .program import Program
from .structure import prove
from .switches import Switches

# Each further derivative multiplies the program, and compile time with it. Beyond this many
# operations in the gradients, secants get to the answer sooner.
_LONGEST = 600
# A simulation is large with more variables than this, and this many operations for each.
_MANY, _SOLVING = 512, 1000
# A loop of unknown length is taken to make this many trips.
_TRIPS = 100
# Beyond this, secants have too many rows' curvature to learn.
_FEW_ROWS = 10


def choose_curvature(slopes: Program, wanted: str | None, leaves: int) -> tuple[Program, bool]:
    """Whether to differentiate the gradients, and their program, keyed to suit that."""
    if wanted in (None, "secant"):
        return slopes, False
    if wanted == "auto":
        names = _operations(slopes.jaxpr)
        long = len(names) > _LONGEST and sparsity.rows(slopes.jaxpr) <= sparsity.MOST_DENSE_ROWS
        opaque = slopes.jaxpr.effects or "pure_callback" in names
        if opaque or long or _is_large_simulation(slopes.jaxpr, leaves):
            return slopes, False
    # The cache cannot see custom rules, so a program with any is differentiated at each call.
    custom = program.has_custom_rules(slopes.jaxpr)
    derivative = (_differentiate if custom else _differentiate_cached)(slopes, leaves)
    if isinstance(derivative, str):
        if wanted == "auto":
            return slopes, False
        raise TypeError(
            'curvature="exact" needs derivatives of the gradients of f and g, and JAX cannot '
            f'take those here. Use Adaptive(curvature="secant"). The cause: {derivative}'
        )
    return (Program(slopes.jaxpr, derivative) if custom else slopes), True


def _is_large_simulation(jaxpr: core.Jaxpr, leaves: int) -> bool:
    """Whether each evaluation solves a large system, as a finite-element analysis does.

    Each product with the Hessian solves it again, and with so many variables a Newton step takes
    tens of them. Secants need more steps at worst, and far fewer solves.
    """
    size = sum(math.prod(shape_of(a)) for a in jaxpr.invars[-leaves:])
    if size <= _MANY or sparsity.rows(jaxpr) > _FEW_ROWS or _solving(jaxpr) < _SOLVING * size:
        return False
    structure = prove(jaxpr)
    located = structure.piecewise and Switches.of(jaxpr) is not None
    return not (structure.separable or structure.quadratic or located)


def _solving(jaxpr: core.Jaxpr, iterated: bool = False) -> float:
    """A rough count of the operations in factorisations and iterative solvers."""
    total = 0.0
    for eqn in jaxpr.eqns:
        name, shape = eqn.primitive.name, max(map(shape_of, eqn.invars), key=math.prod, default=())
        trips = _TRIPS if name == "while" else eqn.params.get("length", 1)
        solvers = [a.jaxpr for a in eqn.params.get("jaxprs", ()) if a is not None]
        for inner in solvers or core.jaxprs_in_params(eqn.params):
            total += trips * _solving(inner, iterated or name in ("while", "custom_linear_solve"))
        if name in ("lu", "cholesky", "qr", "eigh"):
            total += math.prod(shape) * shape[-1]
        elif name == "spsolve":
            total += math.prod(shape) * _TRIPS
        elif iterated:
            total += math.prod(shape)
    return total


def _differentiate(slopes: Program, leaves: int) -> core.ClosedJaxpr | str:
    """The program's derivative, or why there is none."""
    jaxpr = slopes.jaxpr

    def derivative(numbers: list[Array], x: list[Array]) -> Any:
        return jax.jvp(lambda x: program.run(jaxpr, numbers, x), (x,), (x,))[1]

    inputs = [a.aval for a in program.binders(jaxpr)]
    try:
        closed = jax.make_jaxpr(derivative)(inputs[:-leaves], inputs[-leaves:])
    except (ValueError, TypeError, NotImplementedError) as error:
        return str(error)
    if any(isinstance(a, jax.core.Tracer) for a in closed.consts):
        return "a custom derivative rule closes over a traced value."
    if "custom_lin" in _operations(closed.jaxpr):
        return "the forward rule of a custom_vjp calls a custom_vjp function."
    return closed


def _operations(jaxpr: core.Jaxpr) -> list[str]:
    return [eqn.primitive.name for eqn in program.equations(jaxpr)]


_differentiate_cached = functools.lru_cache(maxsize=program.CACHE_SIZE)(_differentiate)
