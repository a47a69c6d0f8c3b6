"""Restate a program so that XLA recomputes its terms where they are used, and stores none."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .._arrays import special
from .._arrays.control import unhoisted
from .._arrays.vec import Vec
from . import program
from .incidence import ELEMENTWISE

_LOGARITHMS = {"log": special.log, "log1p": special.log1p}


class _Data(NamedTuple):
    """An array that does not depend on x."""

    value: Any


def fusible(fn: Callable[[Vec], Any], like: Vec) -> Callable[[Vec, Array], Any]:
    """`fn`, with a flag for `unhoisted`. It loses its custom rules for derivatives."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(like)

    @jax.jit
    def restated(x: Vec, true: Array) -> Any:
        inputs = [*map(_Data, closed.consts), *x.blocks]
        results = _Restatement(true, x).run(closed.jaxpr, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_value, results))

    return restated


def _value(a: Any) -> Any:
    return a.value if isinstance(a, _Data) else a


class _Restatement(NamedTuple):
    true: Array
    x: Vec

    def run(self, jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip(program.binders(jaxpr), inputs, strict=True))
        program.evaluate(jaxpr.eqns, known, self._apply)
        return [self._read(a, program.read(known, a)) for a in jaxpr.outvars]

    def _read(self, atom: Any, value: Any) -> Any:
        return _Data(value) if isinstance(atom, core.Literal) else value

    def _apply(self, eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
        name, inputs = eqn.primitive.name, list(map(self._read, eqn.invars, inputs))
        if program.is_call(eqn):
            return self.run(program.inner_jaxpr(eqn), inputs)
        values = list(map(_value, inputs))
        if all(isinstance(a, _Data) for a in inputs):
            if (
                name in ELEMENTWISE
                and name != "pvary"
                and (kept := self._unhoisted(values)) is not None
            ):
                return program.bind(eqn, kept)
            return list(map(_Data, program.bind(eqn, values)))
        if not jnp.issubdtype(getattr(values[0], "dtype", bool), jnp.floating):
            return program.bind(eqn, values)
        if name == "div":  # as `special.divide`, with the signs on what cannot be hoisted
            a, b = values
            return [-lax.div(a, -b) if isinstance(inputs[0], _Data) else -lax.div(-a, b)]
        if name == "integer_pow" and eqn.params["y"] < 0:
            return [special.divide(1, lax.integer_pow(values[0], -eqn.params["y"]))]
        if name in _LOGARITHMS and values[0].dtype == jnp.float64:
            return [_LOGARITHMS[name](values[0])]
        if name == "reduce_sum" and all(values[0] is not block for block in self.x.blocks):
            # A sum that took in its terms would store each constant of theirs as a vector.
            values = self._unhoisted(values) or values
        return program.bind(eqn, values)

    def _unhoisted(self, values: list[Any]) -> list[Any] | None:
        """The first that has the size of a vector. A larger one would need its copy stored."""
        for i, a in enumerate(values):
            if 1 < jnp.size(a) <= self.x.size and jnp.issubdtype(a.dtype, jnp.floating):
                return [*values[:i], unhoisted(self.true, a), *values[i + 1 :]]
        return None
