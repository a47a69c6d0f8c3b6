"""Solve and differentiate in one floating type, for a caller who has another."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from ._arrays.precision import Precision
from ._arrays.words import as_words, from_words
from ._derivatives.implicit import differentiable
from ._solution import Solution, Status
from ._tracing import program
from ._tracing.casting import FOREIGN, Cast
from ._tracing.functions import Functions
from ._tracing.modes import lenient
from ._tracing.sealed import in_x64


def working_dtype(dtype: Any) -> np.dtype:
    try:
        chosen = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        chosen = None
    if chosen not in (np.float32, np.float64):
        raise TypeError(f"dtype must be jnp.float64 or jnp.float32; got {dtype!r}.")
    return chosen


def tolerances(given: Any, slopes: core.Jaxpr, cast: Cast, least: float) -> tuple[Any, Any]:
    """`tol`; and for data that were rounded a looser one that is acceptable, or else zero."""
    rounded = cast.old.itemsize < cast.new.itemsize
    if given is not None:
        return given, cast.new.type(0) if rounded else None
    foreign = [eqn for eqn in program.equations(slopes) if eqn.primitive.name in FOREIGN]
    sent = (eqn for eqn in foreign if any(map(_is_single, eqn.invars)))
    single = any(_is_single(a) for eqn in sent for a in eqn.outvars)
    tol = max(Precision.of(np.float32 if single else cast.new).tol, least)
    if not rounded:
        return cast.new.type(tol), None
    # Rounding turns a tie into a slope that is too slight to follow. And a NumPy function may
    # compute in float32 too, whatever it is given.
    given_in = Precision.of(cast.old)
    acceptable = given_in.tol if foreign else given_in.noise
    return cast.new.type(tol), cast.new.type(max(tol, acceptable))


def _is_single(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) == np.float32


def differentiable_in(
    cast: Cast, solve: Callable[..., Solution], functions: Functions, equality: Any
) -> Callable[..., Solution]:
    """As `differentiable`, where `functions` and the result of `solve` have the new type.

    The derivatives need the solution before it is rounded, since a multiplier may underflow. It
    reaches them as integers, which 32-bit JAX does not round.
    """

    if cast.old == cast.new:
        return differentiable(solve, functions, equality)

    def rounded(sol: Solution) -> Solution:
        return _rounded(cast.reversed(), sol)

    def solved(finish: Callable[[Solution], Any], inputs: Any) -> Any:
        return in_x64(lambda inputs: finish(solve(*inputs)), inputs)

    def attached(data: Any, words: Any) -> Solution:
        known = differentiable(lambda *inputs: inputs[-1], functions, equality)
        return rounded(known(*cast.arrays(data), jax.tree.map(from_words, words)))

    @lenient()
    def rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
        words = solved(lambda sol: jax.tree.map(as_words, sol), primals)
        (values, treedef), tangents = jax.tree.flatten(primals[:3]), jax.tree.leaves(tangents[:3])
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        part = program.of_some(
            lambda *values: in_x64(attached, jax.tree.unflatten(treedef, values), words),
            values,
            moving,
        )
        return jax.jvp(part, [values[i] for i in moving], [tangents[i] for i in moving])

    wrapped = jax.custom_jvp(lenient()(lambda *inputs: solved(rounded, inputs)))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@jax.jit(static_argnums=0)
def _rounded(cast: Cast, sol: Solution) -> Solution:
    """The bounds have the caller's type, so rounding keeps x within them. It may overflow."""
    sol = cast.arrays(sol)
    lost = sol.success & (jnp.stack([jnp.max(abs(a), initial=0) for a in sol.x]).max() == jnp.inf)
    status = jnp.where(lost, np.int32(Status.NONFINITE), sol.status)
    return dataclasses.replace(sol, status=status, success=sol.success & ~lost)
