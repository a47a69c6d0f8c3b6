"""The size of the terms that each row of g adds up, which its rounding is a part of.

The slopes do not show it where a curved term is flat or its variable is zero, as in exp(-x) - 1.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from .._arrays.layout import Layout
from .._arrays.vec import Vec
from . import program
from .incidence import REARRANGING

_SUMS = frozenset({"add", "add_any", "sub"})
# These carry the sizes of their real operands to their results.
_CARRYING = frozenset(REARRANGING) | {"copy", "gather", "reduce_sum", "scatter-add", "select_n"}


def of_rows(slopes: core.Jaxpr, data: Sequence[Array], layout: Layout, x: Vec) -> Array:
    """`slopes` maps the data and the leaves of x to f, g and the gradients."""
    inputs = layout.unpack(x)
    jaxpr, known = program.trace(
        program.inlined(lambda *a: program.run(slopes, data, a)[1]), *inputs
    )
    values = program.evaluate(
        jaxpr.eqns, dict(zip(program.binders(jaxpr), [*known, *inputs], strict=True))
    )
    sizes: dict[core.Var, Array] = {}  # of the sums, and of what is made of them

    def is_sum(atom: Any) -> bool:
        return isinstance(atom, core.Var) and atom in sizes

    def size(atom: Any) -> Any:
        value = program.read(values, atom)
        return sizes[atom] if is_sum(atom) else jnp.abs(value) if _is_real(atom) else value

    for eqn in jaxpr.eqns:
        name, summed = eqn.primitive.name, list(map(is_sum, eqn.invars))
        if not all(map(_is_real, eqn.outvars)):
            continue
        scales = (name == "mul" and sum(summed) == 1) or (name == "div" and summed == [True, False])
        if name in _SUMS or (name == "neg" and summed[0]):
            sizes[eqn.outvars[0]] = sum(map(size, eqn.invars))
        elif scales or (name in _CARRYING and any(summed)):
            results = program.bind(eqn, list(map(size, eqn.invars)))
            sizes.update(zip(eqn.outvars, results, strict=True))
    return jnp.nan_to_num(size(jaxpr.outvars[0]), posinf=0)


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating))
