"""The choice, made when tracing, between exact second derivatives and secants."""

import functools
from typing import Any

import jax
from jax import Array
from jax.extend import core

from . import program, sparsity
from .program import Program

# Each further derivative multiplies the program, and compile time with it. Beyond this many
# operations in the gradients, secants get to the answer sooner.
_LONGEST = 600


def choose_curvature(slopes: Program, wanted: str | None, leaves: int) -> tuple[Program, bool]:
    """Whether to differentiate the gradients, and their program, keyed to suit that."""
    if wanted in (None, "secant"):
        return slopes, False
    if wanted == "auto":
        names = _operations(slopes.jaxpr)
        long = len(names) > _LONGEST and sparsity.rows(slopes.jaxpr) <= sparsity.MOST_DENSE_ROWS
        if slopes.jaxpr.effects or "pure_callback" in names or long:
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
