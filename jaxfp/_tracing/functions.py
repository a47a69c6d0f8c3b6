"""The user's f and g, traced once, with all that they close over made explicit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend import core

from . import program

Numbers = tuple[list[Array], list[Array]]  # what f and g close over


class Functions(NamedTuple):
    f: core.Jaxpr
    g: core.Jaxpr

    @classmethod
    def trace(
        cls, f: Callable[..., Array], g: Callable[..., Array], leaves: Sequence[Array]
    ) -> tuple["Functions", Numbers]:
        (f_jaxpr, f_numbers), (g_jaxpr, g_numbers) = (
            program.trace(f, *leaves),
            program.trace(g, *leaves),
        )
        # Newer jaxprs hold their numbers. While one lives, JAX reuses its copy of a NumPy
        # array, even if the user has since changed the array.
        bare = (jaxpr.replace(constvars=jaxpr.constvars) for jaxpr in (f_jaxpr, g_jaxpr))
        return cls(*bare), (f_numbers, g_numbers)

    def objective(self, numbers: Numbers, leaves: Sequence[Array]) -> Array:
        return program.run(self.f, numbers[0], leaves)[0]

    def constraint(self, numbers: Numbers, leaves: Sequence[Array]) -> Array:
        return program.run(self.g, numbers[1], leaves)[0]

    def slopes(self, numbers: Numbers, *leaves: Array) -> tuple[Any, ...]:
        """f, g, and the leaves of their gradients, in one flat tuple."""
        try:
            f, df = jax.value_and_grad(self.objective, argnums=1)(numbers, leaves)
            g, dg = jax.value_and_grad(self.constraint, argnums=1)(numbers, leaves)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                "JAX cannot take the gradient of f or g. Give a callback or a while_loop its "
                f"gradient with jax.custom_vjp. JAX said: {error}"
            ) from error
        return f, g, *df, *dg
