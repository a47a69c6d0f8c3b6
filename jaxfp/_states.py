"""Give each long running sum variables of its own, as the sparse form of optimal control does.

A limit on s = cumsum(u) in every period has a dense Jacobian. With s as variables and the rows
s[t] - s[t - 1] = u[t], the same problem is a sparse chain.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ._arrays.target import is_sharded
from ._constraints import Flags
from ._nlp import Warm
from ._solution import Solution
from ._solvers.general.method import Method
from ._tracing import program
from ._tracing.curvature import choose_curvature
from ._tracing.functions import Functions, Numbers

# A shorter sum is as quick in dense form.
_LONG = 32


class Form(NamedTuple):
    """A problem, on the leaves of x."""

    functions: Functions
    numbers: Numbers
    x0: list[Array]
    lower: list[Any]
    upper: list[Any]
    equality: bool | Flags
    warm: Warm | None


def solved(solve: Callable[[Form], Solution], form: Form, method: Method) -> Solution:
    """`solve(form)`, by way of the sparse form where that pays."""
    functions, numbers, x0 = form[:3]
    rows = np.size(form.equality)
    if not any(_holds_sum(rows, a) for a in functions.programs) or is_sharded(x0, numbers):
        return solve(form)
    slopes = functools.partial(functions.slopes, numbers)
    staged = program.stage(slopes, *functions.weights(x0[0]), *x0)[0]
    if not choose_curvature(staged, method.curvature, len(x0))[1]:  # secants gain nothing
        return solve(form)
    return _restricted(form, solve(_lifted(form)))


def _is_sum(rows: int, eqn: core.JaxprEqn) -> bool:
    """A long one, with a row for at least every other entry."""
    if eqn.primitive.name != "cumsum":
        return False
    aval: Any = eqn.outvars[0].aval
    long = aval.shape[eqn.params["axis"]] >= _LONG and math.prod(aval.shape) <= 2 * rows
    return bool(long and aval.dtype.kind == "f")


def _holds_sum(rows: int, jaxpr: core.Jaxpr) -> bool:
    return any(_is_sum(rows, eqn) for eqn in program.equations(jaxpr))


def _run(
    form: Form, x: Sequence[Array], summed: Callable[[core.JaxprEqn, Array], Array]
) -> list[Array]:
    """f and g, with `summed` in place of each long sum that depends on x."""
    rows = np.size(form.equality)

    def body(jaxpr: core.Jaxpr, inputs: Sequence[Any], of_x: Sequence[bool]) -> list[Array]:
        binders = program.binders(jaxpr)
        varying = {a for a, flag in zip(binders, of_x, strict=True) if flag}

        def apply(eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Array]:
            flags = [isinstance(a, core.Var) and a in varying for a in eqn.invars]
            varying.update(eqn.outvars if any(flags) else ())
            if any(flags) and _is_sum(rows, eqn) and inputs[0].dtype == x[0].dtype:
                return [summed(eqn, inputs[0])]
            called = eqn.primitive.name == "jit" and program.is_call(eqn)
            if called and _holds_sum(rows, program.inner_jaxpr(eqn)):
                return body(program.inner_jaxpr(eqn), inputs, flags)
            return program.bind(eqn, inputs)

        values = program.evaluate(jaxpr.eqns, dict(zip(binders, inputs, strict=True)), apply)
        return [program.read(values, a) for a in jaxpr.outvars]

    return [
        body(jaxpr, [*known, *x], [False] * len(known) + [True] * len(x))[0]
        for jaxpr, known in zip(form.functions.programs, form.numbers, strict=True)
    ]


def _values(form: Form, x: Sequence[Array]) -> list[Array]:
    """f, g and each of those sums, without derivatives."""
    numbers, x = lax.stop_gradient((form.numbers, x))

    def values(*x: Array) -> list[Array]:
        sums: list[Array] = []

        def recorded(eqn: core.JaxprEqn, terms: Array) -> Array:
            sums.extend(program.bind(eqn, [terms]))
            return sums[-1]

        both = _run(form._replace(numbers=numbers), x, recorded)
        return [*both, *(jnp.where(jnp.isfinite(a), a, 0) for a in sums)]

    return program.run_cached(values, *x)


def _lifted(form: Form) -> Form:
    count, states = len(form.x0), _values(form, form.x0)[2:]

    def both(*leaves: Array) -> tuple[Array, Array]:
        given, defects = iter(leaves[count:]), []

        def substituted(eqn: core.JaxprEqn, terms: Array) -> Array:
            state, side = next(given), "append" if eqn.params["reverse"] else "prepend"
            steps = jnp.diff(state, axis=eqn.params["axis"], **{side: 0})
            defects.append(((-steps if eqn.params["reverse"] else steps) - terms).ravel())
            return state

        f, g = _run(form, leaves[:count], substituted)
        return f, jnp.concatenate([g, *defects])

    x0, added = [*form.x0, *states], sum(a.size for a in states)
    free = [np.array(np.inf, a.dtype) for a in states]
    return Form(
        *Functions.trace(lambda *a: both(*a)[0], lambda *a: both(*a)[1], x0),
        x0,
        [*form.lower, *(-a for a in free)],
        [*form.upper, *free],
        Flags(np.append(form.equality, np.ones(added, bool)).tobytes()),
        form.warm and form.warm._replace(mu=jnp.pad(form.warm.mu, (0, added))),
    )


def _restricted(form: Form, sol: Solution) -> Solution:
    """To the variables and the rows of `form`."""

    def rows(of: Any) -> dict[str, Any]:
        names = "constraint", "multiplier"
        return {k: getattr(of, k)[..., : np.size(form.equality)] for k in names}

    fields: dict[str, Any] = rows(sol)
    fields |= {k: getattr(sol, k)[: len(form.x0)] for k in ("x", "at_lower", "at_upper")}
    # After a failure the states need not be the sums, so f and g are taken at x itself.
    for name, true in zip(("fun", "constraint"), _values(form, fields["x"]), strict=False):
        value = fields.get(name, sol.fun)
        change = jnp.where(sol.success | (value == true), 0, true - lax.stop_gradient(value))
        fields[name] = value + change
    history = sol.history and sol.history._replace(**rows(sol.history))
    return dataclasses.replace(sol, history=history, **fields)
