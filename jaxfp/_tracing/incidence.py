"""Which variable each entry of an array depends on, and how operations pass that on.

An incidence is an integer array that broadcasts to the array that it describes, and has its
rank or none. Each entry is the number of one variable, or NONE, or MANY.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

NONE, MANY = -1, -2

ELEMENTWISE = frozenset(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh
    atanpi bessel_i0e bessel_i1e bitcast_convert_type cbrt ceil clamp complex conj
    convert_element_type copy cos cosh cospi digamma div eq erf erf_inv erfc exp exp2
    exp2m1 expm1 floor fma fmuladd ge gt igamma igamma_grad_a igammac imag integer_pow
    is_finite le le_to lgamma log log1p log2 log2p1 logistic lt lt_to max min mul name ne neg
    nextafter not one_minus_square or polygamma polynomial pow pvary real
    reduce_precision regularized_incomplete_beta rem reshard round rsqrt select_n
    sharding_constraint shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor zeta""".split()
)
_REDUCING = frozenset("reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split())
_CUMULATIVE = frozenset("cumlogsumexp cummax cummin cumprod cumsum".split())


def _pad(p: dict[str, Any], a: np.ndarray, fill: np.ndarray) -> np.ndarray:
    config = p["padding_config"]
    spans = [max(n + (n - 1) * gap, 0) for n, (_, _, gap) in zip(a.shape, config, strict=True)]
    sides = [(max(low, 0), max(high, 0)) for low, high, _ in config]
    out = np.full([sum(s) + n for s, n in zip(sides, spans, strict=True)], fill, np.int64)
    rows = list(zip(config, sides, spans, out.shape, strict=True))
    out[tuple(slice(s[0], s[0] + n, c[2] + 1) for c, s, n, _ in rows)] = a
    return out[tuple(slice(s[0] - c[0], size - s[1] + c[1]) for c, s, _, size in rows)]


def _slice(p: dict[str, Any], a: np.ndarray) -> np.ndarray:
    strides = p["strides"] or [1] * a.ndim
    return a[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


# Each acts on the incidences, in full, as the operation acts on the arrays.
REARRANGING: dict[str, Any] = {
    "broadcast_in_dim": lambda p, a: a,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "pad": _pad,
    "reshape": lambda p, a: (
        a if p["dimensions"] is None else a.transpose(p["dimensions"])
    ).reshape(p["new_sizes"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, a: a.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, a: np.tile(a, p["reps"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"], 0)),
}


def shape_of(atom: Any) -> tuple[int, ...]:
    return tuple(getattr(atom.aval, "shape", ()))


def through(eqn: core.JaxprEqn, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The incidences of an operation's results."""
    name, params, count = eqn.primitive.name, eqn.params, len(eqn.outvars)
    if name in ELEMENTWISE and all(a.ndim in (0, len(shape_of(eqn.outvars[0]))) for a in inputs):
        return [join(*inputs)]
    if all(a.ndim == 0 for a in inputs) and len(inputs) == 1:
        if name in REARRANGING or name in _REDUCING:
            return [inputs[0]] * count
    shapes = list(map(shape_of, eqn.invars))
    if name == "broadcast_in_dim" and len(inputs) == 1:
        sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
        order = np.argsort(params["broadcast_dimensions"])
        shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
        return [inputs[0].transpose(order).reshape(shape)]
    if name in REARRANGING:
        out = REARRANGING[name](params, *map(np.broadcast_to, inputs, shapes))
        return [_compact(a) for a in (out if eqn.primitive.multiple_results else [out])]
    if name in _REDUCING:
        return [_merge(inputs[0], params["axes"]).squeeze(tuple(params["axes"]))]
    if name in _CUMULATIVE and inputs[0].ndim:
        return [_merge(inputs[0], [params["axis"]])]
    if name == "dot_general":
        return [_product(inputs, [len(s) for s in shapes], *params["dimension_numbers"])]
    return [np.array(MANY)] * count


def join(*incidences: np.ndarray) -> np.ndarray:
    """Of an entry that depends on the matching entry of each array."""

    def both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        for one, other in ((a, b), (b, a)):
            if one is other or (other.ndim == 0 and other == NONE):
                return one
            if one.ndim == 0 and one == MANY:
                return one
        return np.where((a == b) | (b == NONE), a, np.where(a == NONE, b, MANY))

    return functools.reduce(both, incidences)


def within(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether each entry of `a` depends on no more than the same entry of `b`."""
    return a is b or bool(((a == b) | (a == NONE) | (b == MANY)).all())


def stacked(
    y: np.ndarray, rank: int, first: int, stacks: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Of the stacked results of a scan. From `first` on, `y` numbers the entries of one slice.

    `stacks` pairs the incidence of each scanned array with the numbers of its slice.
    """
    y = y.reshape(y.shape or (1,) * (rank - 1)).astype(np.int64)
    out = np.where(y < first, y, MANY)[None]
    for stack, each in stacks:
        if each.size:
            place = y - int(each.flat[0])
            found = (place >= 0) & (place < each.size)
            out = np.where(found, stack.reshape(len(stack), -1)[:, np.where(found, place, 0)], out)
    return out


def _compact(a: np.ndarray) -> np.ndarray:
    """Without the axes along which `a` is only a broadcast view."""
    a = np.asarray(a)
    return np.asarray(a[tuple(slice(None if stride else 1) for stride in a.strides)])


def _merge(a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Of a reduction, which keeps its axes at length 1."""
    most = a.max(tuple(axes), keepdims=True, initial=NONE)
    return np.where(((a == most) | (a == NONE)).all(tuple(axes), keepdims=True), most, MANY)


def _product(inputs: Sequence[np.ndarray], ranks: list[int], summed: Any, batch: Any) -> np.ndarray:
    """Of dot_general, whose axes are the batch's, the left's own and the right's own."""
    own = [[i for i in range(ranks[k]) if i not in (*summed[k], *batch[k])] for k in (0, 1)]
    sides = []
    for k, a in enumerate(inputs):
        if a.ndim:
            a = _merge(a, summed[k]).transpose((*batch[k], *own[k], *summed[k]))
            shape = list(a.shape[: a.ndim - len(summed[k])])
            place = len(shape) if k == 0 else len(batch[k])
            a = a.reshape([*shape[:place], *[1] * len(own[1 - k]), *shape[place:]])
        sides.append(a if (a != MANY).any() else np.array(MANY))
    return join(*sides)
