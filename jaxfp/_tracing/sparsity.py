"""The choice, made when tracing, between storing g's Jacobian and taking only its products."""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

from .._arrays.target import is_sharded
from . import program
from .linear import depending_on
from .structure import Structure

# With a stored Jacobian, each step factors a dense matrix with a row and a column for each row.
MOST_DENSE_ROWS = 1000
# Products pay once the dense entries are this many times the numbers that one product touches.
_SPARSE = 32
# Dense rows are not slowed by their conditioning, and so are kept while they are quick: up to this
# many entries; and for coupled variables, up to this many operations in their Gram matrix.
_ENTRIES, _OPERATIONS = 10**5, 2**25
# Up to so many variables and rows, factors are quicker than products; or than costly products.
_FACTORED, _FACTORED_IF_COSTLY = 128, 512


def check_dense(count: int, cause: str) -> None:
    if count > MOST_DENSE_ROWS:
        raise ValueError(
            f"There are {count:,} constraints, and the limit is {MOST_DENSE_ROWS:,} {cause}, since "
            "each is stored as a dense row. jaxfp.minimize takes any number of them, with its "
            "default method and with f and g written in JAX."
        )


def rows(slopes: core.Jaxpr) -> int:
    """`slopes` maps (w, *x) to f, g and the gradients of f and w . g."""
    return _size(slopes.outvars[1])


def variables(slopes: core.Jaxpr) -> int:
    return sum(map(_size, slopes.outvars[2:])) // 2


def by_products(slopes: core.Jaxpr, separable: bool) -> bool:
    count, leaves = rows(slopes), len(slopes.outvars) // 2 - 1
    if count <= MOST_DENSE_ROWS:
        entries = count * sum(map(_size, slopes.invars[-leaves:]))
        if count <= 1 or entries < _ENTRIES or (not separable and count * entries < _OPERATIONS):
            return False
        linear = slopes.replace(eqns=depending_on(slopes, slopes.invars[-leaves - 1])[1])
        atoms = (a for eqn in program.equations(linear) for a in (*eqn.invars, *eqn.outvars))
        if entries < _SPARSE * max(map(_size, atoms), default=0):
            return False
    if transposes(slopes):
        return True
    check_dense(count, "where g has no forward derivative, as with NumPy code or a callback")
    return False


def is_small_quadratic(slopes: core.Jaxpr, structure: Structure) -> bool:
    """Whether the Hessian is constant and coupled, and quicker to form than to multiply by."""
    small = variables(slopes) + rows(slopes) <= (
        _FACTORED_IF_COSTLY if structure.costly else _FACTORED
    )
    quadratic = structure.quadratic and structure.linear and not structure.piecewise
    return small and quadratic and not structure.separable


def forms_columns(slopes: core.Jaxpr, structure: Structure) -> bool:
    """Whether a Newton step may form the Hessian of its free variables, and factor it."""
    return structure.costly and rows(slopes) <= _FACTORED and _suits_lapack(slopes)


def largest_term(slopes: core.Jaxpr) -> int:
    """The size of the largest array that an evaluation computes."""
    return max((_size(a) for eqn in program.equations(slopes) for a in eqn.outvars), default=0)


def _suits_lapack(slopes: core.Jaxpr) -> bool:
    """It needs dense rows, and does not shard."""
    return not is_sharded() and not by_products(slopes, separable=False)


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def transposes(slopes: core.Jaxpr) -> bool:
    """Whether the products with J' give those with J."""
    leaves = len(slopes.outvars) // 2 - 1

    def push(*inputs: Array) -> Any:
        numbers, weights, x = inputs[: -leaves - 1], inputs[-leaves - 1], inputs[-leaves:]

        def pull(w: Array) -> Sequence[Array]:
            return program.run(slopes, numbers, [w, *x])[-leaves:]

        return jax.linear_transpose(program.inlined(pull), weights)(list(x))

    try:
        jax.make_jaxpr(push)(*(a.aval for a in program.binders(slopes)))
    except (NotImplementedError, TypeError, ValueError, AssertionError):
        return False
    return True
