"""expm1(k y) / k and log1p(k y) / k, which tend to y as k tends to 0.

The resizing formula spends nearly all its time here. On a CPU, XLA calls the C library for
each float64 logarithm, which keeps the whole pass from being vectorised and triples its time.
So both are written out, by the usual reduction to a short range and a series.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def divide(a: Any, b: Any) -> Array:
    """a / b. XLA stores a quotient that is used twice, unless it comes through a cheap step."""
    return lax.neg(jnp.true_divide(-a, b))


def _polynomial(coefficients: Sequence[float], y: Array) -> Array:
    """Estrin's scheme, whose chains of operations are short. The constant term comes first."""
    terms: list[Any] = list(map(y.dtype.type, coefficients))
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [lax.add(a, lax.mul(b, y)) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        y = lax.mul(y, y)
    return terms[0]


def box_cox(k: Array, y: Array) -> Array:
    """expm1(k y) / k, the Box-Cox transform of exp(y)."""
    info, integer = jnp.finfo(y.dtype), np.dtype(f"int{8 * y.dtype.itemsize}")
    reach = y.dtype.type((info.maxexp - 2) * math.log(2))
    ky = lax.clamp(-reach, k * y, reach)
    # exp(k y) = 2^exponent exp(rest), with |rest| <= log(2) / 2.
    exponent = lax.round(ky * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = ky - exponent * math.log(2)
    ratio = _polynomial(
        [1 / math.factorial(i + 1) for i in range(13 if info.bits > 32 else 7)], rest
    )
    # Adding 2^nmant leaves the biased exponent in the low bits.
    biased = lax.bitcast_convert_type(exponent + (2.0**info.nmant + info.maxexp - 1), integer)
    power = lax.bitcast_convert_type(biased << info.nmant, y.dtype)
    return lax.select(exponent == 0, y * ratio, (power * (1 + rest * ratio) - 1) / k)


def inverse_box_cox(k: Array, y: Array, argument: Array | None = None) -> Array:
    """log1p(k y) / k, and infinite where k y <= -1.

    A caller who knows 1 + k y without cancellation passes it as `argument`.
    """
    info, integer = jnp.finfo(y.dtype), np.dtype(f"int{8 * y.dtype.itemsize}")
    argument = 1 + k * y if argument is None else argument
    # argument = 2^exponent (1 + m), with 1 + m between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(argument, integer)
    exponent = (bits - np.sqrt(y.dtype.type(0.5)).view(integer)) >> info.nmant
    near = exponent == 0
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), y.dtype) - 1
    m = lax.select(near, k * y, m)
    # log(1 + m) = 2 atanh(m / (2 + m)), by its series.
    inverse = divide(1, 2 + m)
    series = [2 / (2 * i + 1) for i in range(10 if info.bits > 32 else 5)]
    ratio = inverse * _polynomial(series, (m * inverse) ** 2)
    log = m * ratio + exponent.astype(jnp.int32).astype(y.dtype) * math.log(2)
    return lax.select(near, y * ratio, jnp.where(argument > 0, log, -jnp.inf) / k)


def log(a: Array) -> Array:
    return _logarithm(a - 1, a)


def log1p(y: Array) -> Array:
    return _logarithm(y, 1 + y)


def _logarithm(y: Array, argument: Array) -> Array:
    value = inverse_box_cox(jnp.ones_like(y), y, argument)
    return jnp.where(argument >= 0, jnp.where(argument < jnp.inf, value, jnp.inf), jnp.nan)
