"""The user's f and g, traced once, with all that they close over made explicit."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .._arrays.control import like
from . import effects, matrices, patterns, program
from .casting import Cast
from .modes import full_products
from .stops import unstopped

Numbers = tuple[list[Array], list[Array]]  # what f and g close over


class Functions(NamedTuple):
    f: core.Jaxpr
    g: core.Jaxpr
    known: tuple[Any, Any] = ((), ())  # of their numbers, those that may decide a pattern

    @classmethod
    def trace(
        cls, f: Callable[..., Array], g: Callable[..., Array], leaves: Sequence[Array]
    ) -> tuple["Functions", Numbers]:
        with full_products():
            f_jaxpr, f_numbers = effects.trace(f, "f", leaves)
            g_jaxpr, g_numbers = effects.trace(g, "g", leaves)
        return cls(matrices.uncopied(f_jaxpr), matrices.uncopied(g_jaxpr)), (f_numbers, g_numbers)

    @property
    def programs(self) -> tuple[core.Jaxpr, core.Jaxpr]:
        return self.f, self.g

    def cast(self, cast: Cast) -> "Functions":
        with jax.enable_x64(True):
            return Functions(cast.jaxpr(self.f), cast.jaxpr(self.g))

    def knowing(self, numbers: Numbers) -> "Functions":
        """A transformation traces all the numbers, and so would hide the indices among them."""
        f, g = ([np.array(a) if patterns.informs(a) else None for a in part] for part in numbers)
        return self._replace(known=(f, g))

    def objective(self, numbers: Numbers, leaves: Sequence[Array]) -> Array:
        return program.run(self.f, _restored(numbers[0], self.known[0]), leaves)[0]

    def constraint(self, numbers: Numbers, leaves: Sequence[Array]) -> Array:
        return program.run(self.g, _restored(numbers[1], self.known[1]), leaves)[0]

    def weights(self, x: Array) -> list[Any]:
        """What `slopes` takes before x: nothing for one row, and a weight for each of several."""
        g: Any = self.g.outvars[0].aval
        return [like(x, np.ones(g.shape, g.dtype))] if g.shape else []

    def slopes(self, numbers: Numbers, *inputs: Array) -> tuple[Any, ...]:
        """f, g, and the leaves of the gradients of f and weights . g, in one flat tuple."""
        return unstopped(functools.partial(self._slopes, numbers), *inputs)

    def _slopes(self, numbers: Numbers, *inputs: Array) -> tuple[Any, ...]:
        count = len(self.weights(inputs[-1]))
        weights, leaves = inputs[:count], inputs[count:]
        try:
            f, df = jax.value_and_grad(self.objective, argnums=1)(numbers, leaves)
            g, pull = jax.vjp(lambda x: self.constraint(numbers, x), leaves)
            (dg,) = pull(like(g, weights[0]) if weights else jnp.ones_like(g))
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                "JAX cannot take the gradient of f or g. Give a callback or a while_loop its "
                f"gradient with jax.custom_vjp. JAX said: {error}"
            ) from error
        return f, g, *df, *dg


def _restored(numbers: Sequence[Array], known: Sequence[Any]) -> list[Any]:
    pairs = itertools.zip_longest(numbers, known)
    return [a if b is None else like(a, b.astype(a.dtype, copy=False)) for a, b in pairs]
