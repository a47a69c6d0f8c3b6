"""What the iteration asks of its linear algebra: to solve with the KKT matrix

    K = [ H + diag(dx)    J'        ]
        [ J               -diag(dy) ]

for positive dx and dy. Where H is positive semidefinite, K is quasi-definite, and so can be
factored in any order without pivoting (Vanderbei, 1995). All arrays are flat.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from ...._arrays.vec import Vec

Product = Callable[[Array], Array]


class Values(NamedTuple):
    f: Array
    g: Array
    grad: Array
    weighted: Array  # the gradient of y . g


Oracle = Callable[[Array, Array], Values]  # of x and y


class Jacobian(NamedTuple):
    operator: Vec  # as the certificate takes it
    entries: Any  # as the algebra does

    def mv(self, a: Array) -> Array:
        return self.operator.mv(Vec((a,)))

    def rmv(self, weights: Array) -> Array:
        return self.operator.rmv(weights).blocks[0]

    def __abs__(self) -> "Jacobian":
        return Jacobian(abs(self.operator), None)


class Hessian(NamedTuple):
    """Of the Lagrangian."""

    sizes: Product  # with the magnitudes of its entries
    entries: Any


class Factor(NamedTuple):
    solve: Callable[[Array, Array], tuple[Array, Array]]
    # K has a negative eigenvalue for each row, and no other. None if that is not known.
    right_inertia: Array | None


class Algebra(Hashable, Protocol):
    def jacobian(self, oracle: Oracle, x: Array, y: Array) -> Jacobian: ...

    def hessian(self, product: Product, x: Array) -> Hessian: ...

    def factor(self, hessian: Hessian, jacobian: Jacobian, dx: Array, dy: Array) -> Factor: ...


def products(oracle: Oracle, x: Array, y: Array) -> tuple[Product, Product]:
    """With J and with J'. The first is the transpose of the second, which a custom_vjp allows."""

    def pull(weights: Array) -> Array:
        return oracle(x, weights).weighted

    return lambda d: jax.vjp(pull, y)[1](d)[0], pull
