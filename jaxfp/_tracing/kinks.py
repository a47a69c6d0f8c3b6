"""Where each variable's nearest kinks are: one step of Newton's method on each switching function.

That is exact for a kink at a given value of x. For any other it converges as x comes near.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import vec as v
from .._arrays.control import like, replicated
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .switches import Switches

# A switching function counts as zero within so many rounding units of its terms, or this part of
# the tolerance. No step that could be trusted would take a variable so near a kink away from it.
_ROUNDINGS, _NEAR = 2, 1e-4
# A variable's number is found in digits of this base, each of which survives float32.
_BASE = 2**16


class Kinks(NamedTuple):
    """Distances from x."""

    on: Vec  # a kink is within rounding
    offset: Vec  # to that one, or zero
    width: Vec  # a step this long is clear of it; zero for a variable that is not on one
    below: Vec  # to the next one, or infinity
    above: Vec


class Roots(NamedTuple):
    """For each entry of one switching function."""

    slope: Array
    distance: Array  # NaN if there is no root
    uncertainty: Array

    @property
    def near(self) -> Array:
        return jnp.abs(self.distance) <= self.uncertainty


def roots(switches: Switches, data: Sequence[Any], x: Sequence[Array]) -> list[Roots]:
    p = Precision.of(x[0].dtype)
    zero = like(x[0], jnp.zeros((), x[0].dtype))

    def at(noise: Array, x: list[Array]) -> Any:
        return switches(noise, [*data, *x])

    x = off_zero(x)
    values, push, sizes = jax.linearize(at, zero, x, has_aux=True)
    slopes, own = push(zero, list(map(jnp.ones_like, x))), push(zero, x)
    sums = push(zero + 1, list(map(jnp.zeros_like, x)))
    sizes = [abs(a) + abs(b) + c for a, b, c in zip(own, sums, sizes, strict=True)]
    return [
        Roots(
            slope,
            jnp.where(jnp.isfinite(slope) & (slope != 0), -value / slope, jnp.nan),
            jnp.fmax(max(_ROUNDINGS * p.eps, _NEAR * p.tol) * (size / abs(slope)), 0)
            + p.negligible,
        )
        for value, size, slope in zip(values, sizes, slopes, strict=True)
    ]


def off_zero(x: Sequence[Array]) -> list[Array]:
    """A search of a table replaces a zero, and so hides its slope."""
    least = (Precision.of(jnp.result_type(a.real, jnp.float32)).negligible / 4 for a in x)
    return [a + jnp.where(a == 0, b, 0).astype(a.dtype) for a, b in zip(x, least, strict=True)]


def locate(switches: Switches, data: Sequence[Any], layout: Layout, x: Vec) -> Kinks:
    leaves = layout.unpack(x)
    found = roots(switches, data, leaves)
    owners = functools.cache(lambda: _owners(switches, data, leaves, found))

    def least(measure: Callable[[Roots], Array]) -> Vec:
        """Over the entries of each variable."""
        parts = [jnp.full_like(a, jnp.inf) for a in leaves]
        for k, (leaf, axes) in enumerate(zip(switches.leaves, switches.axes, strict=True)):
            values = measure(found[k])
            if leaf is None:
                parts = list(map(jnp.minimum, parts, _scattered(values, owners()[k], leaves)))
            else:
                values = jnp.min(values, axes, initial=jnp.inf).reshape(leaves[leaf].shape)
                parts[leaf] = jnp.minimum(parts[leaf], values)
        return layout.pack(parts)

    offset = least(lambda r: jnp.where(r.near, r.distance, jnp.inf))
    uncertainty = -least(lambda r: jnp.where(r.near, -r.uncertainty, jnp.inf))
    on, p = v.isfinite(offset) & v.isfinite(uncertainty), Precision.of(x.dtype)
    return Kinks(
        on,
        v.where(on & (abs(offset) > p.negligible / 2), offset, v.where(on, _to_zero(x), 0)),
        v.where(on, 2 * uncertainty, 0),
        least(lambda r: jnp.where(r.distance < -r.uncertainty, -r.distance, jnp.inf)),
        least(lambda r: jnp.where(r.distance > r.uncertainty, r.distance, jnp.inf)),
    )


def _to_zero(x: Vec) -> Vec:
    return v.where(abs(x) < 2 * Precision.of(x.dtype).negligible, -x, 0)


def _owners(
    switches: Switches, data: Sequence[Any], x: Sequence[Array], found: list[Roots]
) -> list[Array]:
    """The number of each entry's variable. A slope along those numbers is that many slopes."""
    x, zero = off_zero(x), like(x[0], jnp.zeros((), x[0].dtype))
    total, starts = sum(a.size for a in x), [sum(a.size for a in x[:i]) for i in range(len(x))]
    push = jax.linearize(lambda x: switches(zero, [*data, *x])[0], x)[1]
    numbers = [jnp.arange(a.size).reshape(a.shape) + s for a, s in zip(x, starts, strict=True)]
    owners: list[Any] = [0] * len(found)
    for unit in (_BASE**k for k in range(math.ceil(math.log(total + 1, _BASE)))):
        digits = [jnp.zeros_like(a) + n // unit % _BASE for a, n in zip(x, numbers, strict=True)]
        ratios = (jnp.round(a / r.slope) for a, r in zip(push(digits), found, strict=True))
        owners = [a + unit * b.astype(jnp.int32) for a, b in zip(owners, ratios, strict=True)]
    return owners


def _scattered(values: Array, owners: Array, x: Sequence[Array]) -> list[Array]:
    sizes = [a.size for a in x]
    whole = jax.ops.segment_min(replicated(values).ravel(), replicated(owners).ravel(), sum(sizes))
    return [b.reshape(a.shape) for a, b in zip(x, jax.lax.split(whole, sizes), strict=True)]
