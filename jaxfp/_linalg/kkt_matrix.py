"""The matrix of the KKT conditions, for few variables and rows.

    [ R H R   A' ]
    [  -A     0  ]  +  diag(damping)          R = diag(root)

It is assembled only to be factored, so the lanes of a batch can share H.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays.rows import product
from . import dense

# A much larger matrix is cut down to one of these numbers of variables, if so few are free.
_PARTS = (48, 96)


class KKTMatrix(NamedTuple):
    hessian: Array
    root: Array
    rows: Array
    damping: Array

    @classmethod
    def of(cls, hessian: Array, root: Array, jac: Array) -> tuple["KKTMatrix", Array]:
        """Undamped, and with rows of unit length. Also returns the factor of each row."""
        norms = jnp.linalg.norm(jac * root, axis=1)
        unit = 1 / jnp.where(norms > 0, norms, 1)
        damping = jnp.zeros(len(root) + len(unit), root.dtype)
        return cls(hessian, root, jac * root * unit[:, None], damping), unit

    def mv(self, u: Array) -> Array:
        x, mu = jnp.split(u, [len(self.root)])
        top = self.root * product(self.root * x, self.hessian) + product(mu, self.rows)
        return jnp.append(top, -product(self.rows, x)) + self.damping * u

    def solve(self, rhs: Array, free: Array) -> Array:
        """The system of the free entries alone. The answer is zero in the others."""

        def of_part(part: KKTMatrix, kept: Any, free: Array, rhs: Array) -> Array:
            return jnp.zeros_like(rhs).at[kept].set(part._solve(rhs[kept], free[kept]))

        return self._on_free_part(of_part, free, rhs)

    def is_convex(self, free: Array) -> Array:
        """In the free variables, whatever the rows."""

        def of_part(part: KKTMatrix, kept: Any, free: Array) -> Array:
            n = len(part.root)
            matrix = part._scaled_hessian + jnp.diag(part.damping[:n])
            return dense.is_definite(dense.or_identity(matrix, free[kept][:n]))

        return self._on_free_part(of_part, free)

    @property
    def _scaled_hessian(self) -> Array:
        return self.hessian * self.root * self.root[:, None]

    def _solve(self, rhs: Array, free: Array) -> Array:
        zeros = jnp.zeros((len(self.rows),) * 2, rhs.dtype)
        # By columns, as LAPACK stores it.
        columns = jnp.block([[self._scaled_hessian, -self.rows.T], [self.rows, zeros]])
        columns += jnp.eye(len(rhs), dtype=rhs.dtype) * self.damping
        columns = dense.or_identity(columns, free)
        # Elimination carries the right-hand side along, so that no permutation need be formed.
        upper = lax.linalg.lu(jnp.vstack([columns, jnp.where(free, rhs, 0)]).T)[0]
        return lax.linalg.triangular_solve(upper[:, :-1], upper[:, -1:], left_side=True)[:, 0]

    def _on_free_part(self, function: Callable[..., Array], *args: Array) -> Array:
        """A CPU takes each lane of a batch in turn, at its own size. A GPU would wait for that."""
        smallest = jax.custom_batching.sequential_vmap(
            lambda matrix, *args: matrix._on_smallest_part(function, *args)
        )
        return lax.platform_dependent(
            self, *args, cpu=smallest, default=lambda matrix, *a: function(matrix, slice(None), *a)
        )

    def _on_smallest_part(self, function: Callable[..., Array], free: Array, *args: Array) -> Array:
        """`function` of a part that holds all the free variables, and of that part's entries."""
        n, whole = len(self.root), functools.partial(function, self, slice(None), free, *args)
        sizes = [size for size in _PARTS if 1.5 * size <= n]
        if not sizes:
            return whole()
        marks = free[:n].astype(jnp.float32)

        def gathered(size: int) -> Array:
            x = lax.top_k(marks, size)[1]
            kept = jnp.append(x, jnp.arange(n, len(free), dtype=x.dtype))
            parts = self.hessian[x][:, x], self.root[x], self.rows[:, x], self.damping[kept]
            return function(KKTMatrix(*parts), kept, free, *args)

        branches = [functools.partial(gathered, size) for size in sizes]
        choice = (marks.sum() > jnp.array(sizes, marks.dtype)).sum()
        return lax.switch(choice, [*branches, whole])
