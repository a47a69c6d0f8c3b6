"""Where no factor is affordable: MINRES on K, scaled by its diagonal and its Schur complement's."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ...._arrays.random import random_signs
from ...._arrays.vec import Vec
from ...._linalg import minres
from ...._tracing import linear
from .base import Factor, Hessian, Jacobian, Oracle, Product, products

# Random products that estimate the size of each row of the Hessian.
_PROBES = 3
_ACCURACY, _MOST_STEPS = 1e-9, 3000


@dataclasses.dataclass(frozen=True)
class Iterative:
    def jacobian(self, oracle: Oracle, x: Array, y: Array) -> Jacobian:
        pull = products(oracle, x, y)[1]
        return Jacobian(linear.jacobian(lambda w: Vec((pull(w),)), Vec((x,)), y), None)

    def hessian(self, times: Product, x: Array) -> Hessian:
        def sizes(a: Array) -> Array:
            def probe(k: Array) -> Array:
                return abs(times(a * random_signs(Vec((a,)), k).blocks[0]))

            return jax.lax.map(probe, jnp.arange(_PROBES)).max(0)

        length = abs(x) + abs(x).mean() + jnp.finfo(x.dtype).tiny ** 0.25
        return Hessian(sizes, (times, sizes(length) / length))

    def factor(self, hessian: Hessian, jacobian: Jacobian, dx: Array, dy: Array) -> Factor:
        times, diagonal = hessian.entries
        inverse = 1 / (diagonal + dx)
        schur = jacobian.operator.diagonal(Vec((inverse,))) + dy
        unit = Vec((jnp.sqrt(inverse), jax.lax.rsqrt(schur)))

        def apply(u: Vec) -> Vec:
            x, y = (u * unit).blocks
            return Vec((times(x) + dx * x + jacobian.rmv(y), jacobian.mv(x) - dy * y)) * unit

        def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
            rhs = Vec((rx, ry)) * unit
            goal = _ACCURACY * jnp.sqrt(rhs.mv(rhs))
            end = minres.solve(
                apply,
                rhs,
                lambda s: (s.norm > goal) & (s.steps < _MOST_STEPS),
                lambda *_: jnp.asarray(False),
            )
            x, y = (end.x * unit).blocks
            return x, y

        return Factor(solve, None)
