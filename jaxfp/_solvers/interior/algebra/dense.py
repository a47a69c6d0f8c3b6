"""Cholesky's factor of H + diag(dx) + J' J / dy. It exists just when K has the right inertia."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from ...._arrays.rows import Rows, product
from ...._linalg import dense
from ...._tracing import jacobian, program
from .base import Factor, Hessian, Jacobian, Oracle, Product, products


@dataclasses.dataclass(frozen=True)
class Dense:
    separable: bool

    def jacobian(self, oracle: Oracle, x: Array, y: Array) -> Jacobian:
        if y.size > x.size:
            matrix = dense.matrix_of(products(oracle, x, y)[0], x).T
        else:
            jaxpr, numbers = program.trace(lambda y, x: oracle(x, y).weighted, y, x)
            (matrix,) = jacobian.run(jaxpr, numbers, y.size, [x])
        return Jacobian(Rows((matrix,)), matrix)

    def hessian(self, times: Product, x: Array) -> Hessian:
        if self.separable:
            diagonal = times(jnp.ones_like(x))
            return Hessian(lambda a: abs(diagonal) * a, jnp.diag(diagonal))
        matrix = dense.matrix_of(times, x)
        return Hessian(lambda a: product(abs(matrix), a), matrix)

    def factor(self, hessian: Hessian, jacobian: Jacobian, dx: Array, dy: Array) -> Factor:
        rows = jacobian.entries
        matrix = hessian.entries + jnp.diag(dx) + product(rows.T / dy, rows)
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)

        def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
            move = dense.solve_factored(root, 1.0, rx + jacobian.rmv(ry / dy))
            return move, (jacobian.mv(move) - ry) / dy

        return Factor(solve, root[-1, -1] > 0)
