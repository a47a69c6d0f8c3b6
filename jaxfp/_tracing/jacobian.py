"""The Jacobian of several constraints, from the program that gives the gradient of w . g.

Mapping that program over the rows of an identity would take rows^2 n numbers for an ordinary
sum(a / x, axis=1). So while each entry of an array belongs to one row, the program runs once, with
w = 1. The rows part where they would be added together.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .._arrays.control import like
from . import incidence, program
from .incidence import MANY, NONE, shape_of
from .linear import depending_on

# An array may hold this many Jacobians, or this many numbers. Beyond both, rows go in batches.
_JACOBIANS, _NUMBERS = 4, 2**23


class _Shared(NamedTuple):
    """Each entry is that of one row, and zero for the others."""

    value: Array
    row: np.ndarray  # see `incidence`


class _Stacked(NamedTuple):
    value: Array  # with a leading axis of rows


class _TooLarge(Exception):
    pass


def of(g: Callable[..., Array], x: Sequence[Array]) -> list[Array]:
    """The leaves of the Jacobian of a vector, or of the gradient of a scalar."""
    return with_value(g, x)[1]


def with_value(g: Callable[..., Array], x: Sequence[Array]) -> tuple[Array, list[Array]]:
    value, pull = jax.vjp(g, *x)
    if value.ndim == 0:
        return value, list(pull(jnp.ones_like(value)))
    jaxpr, numbers = program.trace(
        lambda w, *_: pull(like(value, w)), like(x[0], np.ones(value.shape, value.dtype)), *x
    )
    return value, run(jaxpr, numbers, len(value), x)


def run(jaxpr: core.Jaxpr, numbers: Sequence[Array], count: int, x: Sequence[Array]) -> list[Array]:
    """f, g, the leaves of grad f, and those of the Jacobian, from a jaxpr of (w, *x)."""
    known: dict[Any, Any] = dict(zip(program.binders(jaxpr), (*numbers, None, *x), strict=True))
    weights, dtype, gradient = jaxpr.invars[-len(x) - 1], x[0].dtype, jaxpr.outvars[-len(x) :]
    # All that the rows have in common runs once.
    shared_eqns, rest = depending_on(jaxpr, weights)
    program.evaluate(shared_eqns, known)
    common = [program.read(known, a) for a in jaxpr.outvars[: -len(x)]]

    def gradients(w: Any, apply: Callable[..., Any]) -> list[Any]:
        values = program.evaluate(rest, known | {weights: w}, apply)
        return [program.read(values, a) for a in gradient]

    rows = _Rows(count, max(_JACOBIANS * count * sum(a.size for a in x), _NUMBERS))
    inner = list(program.equations(jaxpr.replace(eqns=rest)))
    # A callback need not have a batching rule.
    called = any(eqn.effects or eqn.primitive.name == "pure_callback" for eqn in inner)
    if not called:
        try:
            shared = _Shared(like(x[0], jnp.ones(count, dtype)), np.arange(count))
            return [*common, *map(rows.stacked, gradients(shared, rows.apply))]
        except _TooLarge:
            pass
    batch = None if called else max(rows.limit // _largest(inner), 1)
    identity = like(x[0], jnp.eye(count, dtype=dtype))
    return [*common, *lax.map(lambda w: gradients(w, program.bind), identity, batch_size=batch)]


class _Rows(NamedTuple):
    size: int  # how many
    limit: int  # numbers in one array

    def apply(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        varying = [isinstance(a, _Shared | _Stacked) for a in inputs]
        if not any(varying):
            return program.bind(eqn, inputs)
        if eqn.primitive.name in ("jit", "closed_call", "remat2", "checkpoint"):
            body = program.inner_jaxpr(eqn)
            if len(body.invars) == len(inputs) and not body.constvars:
                known = program.evaluate(
                    body.eqns, dict(zip(body.invars, inputs, strict=True)), self.apply
                )
                return [program.read(known, a) for a in body.outvars]
        if not any(isinstance(a, _Stacked) for a in inputs):
            values = [a.value if isinstance(a, _Shared) else a for a in inputs]
            owners = [a.row if isinstance(a, _Shared) else np.array(NONE) for a in inputs]
            results = incidence.through(eqn, owners)
            if not any((row == MANY).any() for row in results):
                return list(map(_Shared, program.bind(eqn, values), results))
            if sum(varying) == 1 and (parted := self._parted(eqn, values, owners)) is not None:
                return [parted]
        inner = (e for j in core.jaxprs_in_params(eqn.params) for e in program.equations(j))
        if self.size * _largest([eqn, *inner], varying) > self.limit:
            raise _TooLarge
        stacks = [
            self.stacked(a) if varies else a for a, varies in zip(inputs, varying, strict=True)
        ]
        axes = [0 if varies else None for varies in varying]
        return list(map(_Stacked, jax.vmap(lambda *a: program.bind(eqn, a), axes)(*stacks)))

    def stacked(self, a: Any) -> Array:
        if isinstance(a, _Stacked):
            return a.value
        if not isinstance(a, _Shared):
            return jnp.broadcast_to(a, (self.size, *jnp.shape(a)))
        index = np.arange(self.size).reshape(-1, *[1] * jnp.ndim(a.value))
        return jnp.where(jnp.equal(index, a.row), a.value, jnp.zeros((), a.value.dtype))

    def _parted(
        self, eqn: core.JaxprEqn, values: list[Array], owners: list[np.ndarray]
    ) -> _Stacked | None:
        """A sum or a product over all the axes along which the row varies, with them kept."""
        side = int(np.argmax([a.ndim for a in owners]))
        row, name = owners[side], eqn.primitive.name
        kept = [axis for axis, size in enumerate(row.shape) if size > 1]
        if name == "reduce_sum" and set(kept) <= set(eqn.params["axes"]):
            value = jnp.sum(values[0], tuple(set(eqn.params["axes"]) - set(kept)), keepdims=True)
            value = jnp.moveaxis(value, kept, range(len(kept)))
        elif name == "dot_general" and set(kept) <= set(eqn.params["dimension_numbers"][0][side]):
            summed, batch = eqn.params["dimension_numbers"]
            moved = [summed[side].index(axis) for axis in kept]
            left = [[a for i, a in enumerate(axes) if i not in moved] for axes in summed]
            batch = [[*(summed[k][i] for i in moved), *batch[k]] for k in (0, 1)]
            value = lax.dot_general(
                values[0],
                values[1],
                ((left[0], left[1]), (batch[0], batch[1])),
                eqn.params["precision"],
            )
        else:
            return None
        row, out = row.ravel(), eqn.outvars[0]
        value = value.reshape(len(row), *shape_of(out)).astype(cast(Any, out.aval).dtype)
        if row[0] >= 0 and (np.diff(row) == 1).all():
            ends = (int(row[0]), self.size - 1 - int(row[-1]))
            return _Stacked(jnp.pad(value, [ends, *[(0, 0)] * (value.ndim - 1)]))
        return _Stacked(jax.ops.segment_sum(value, row, self.size))


def _largest(eqns: Sequence[core.JaxprEqn], varying: Sequence[bool] = ()) -> int:
    """The most numbers in a result, or in an input of the first equation that varies."""
    atoms: list[Any] = [a for eqn in eqns for a in eqn.outvars]
    atoms += [eqns[0].invars[i] for i in np.flatnonzero(varying)]
    return max((int(np.prod(shape_of(a))) for a in atoms), default=1) or 1
