"""The matrix of the KKT conditions, for few variables and rows.

    [ R H R   A' ]
    [  -A     0  ]  +  diag(damping)          R = diag(root)

It is assembled only to be factored, so the lanes of a batch can share H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .control import lane_by_lane
from .rows import product


class KKTMatrix(NamedTuple):
    hessian: Array
    root: Array
    rows: Array
    damping: Array

    def mv(self, u: Array) -> Array:
        x, mu = jnp.split(u, [len(self.root)])
        top = self.root * product(self.root * x, self.hessian) + product(mu, self.rows)
        return jnp.append(top, -product(self.rows, x)) + self.damping * u

    @lane_by_lane
    def solve(self, rhs: Array, free: Array) -> Array:
        """The system of the free entries alone. The answer is zero in the others."""
        zeros = jnp.zeros((len(self.rows),) * 2, rhs.dtype)
        top = self.hessian * self.root * self.root[:, None]
        # By columns, as LAPACK stores it.
        columns = jnp.block([[top, -self.rows.T], [self.rows, zeros]])
        identity = jnp.eye(len(rhs), dtype=rhs.dtype)
        columns = jnp.where(free & free[:, None], columns + identity * self.damping, identity)
        # Elimination carries the right-hand side along, so that no permutation need be formed.
        upper = lax.linalg.lu(jnp.vstack([columns, jnp.where(free, rhs, 0)]).T)[0]
        return lax.linalg.triangular_solve(upper[:, :-1], upper[:, -1:], left_side=True)[:, 0]
