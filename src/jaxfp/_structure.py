"""What the traced gradients prove about f and g, whatever the data.

A proof only removes work from the compiled solve. Without one, the method finds
out the same things from the gradients that it sees.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend import core

# What a value depends on: entry by entry on one leaf of x (that leaf's index), on more
# than that, or on no variable. Among the last, one number repeated is uniform.
_MIXED, _CONSTANT, _UNIFORM = -1, -2, -3

_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not one_minus_square
    or pow pvary reshard rsqrt select_n sharding_constraint sign sin sinh sqrt square stop_gradient
    sub tan tanh""".split()
)
_REARRANGING = frozenset(
    """concatenate cumsum dot_general dynamic_slice gather iota pad psum psum_invariant reduce_and
    reduce_max reduce_min reduce_or reduce_sum reshape rev slice split squeeze stack transpose
    """.split()
)


class Structure(NamedTuple):
    separable: bool = False  # each slope of f and g depends on its own variable only
    linear: bool = False  # the gradient of g is constant
    uniform: bool = False  # and the same for all variables of a leaf
    plain: bool = False  # it can be rerun unnoticed, and differentiated again


def prove(jaxpr: core.Jaxpr) -> Structure:
    """Inspect a jaxpr from the leaves of x to (f, g, leaves of grad f, leaves of grad g)."""
    own = list(range(len(jaxpr.outvars) // 2 - 1))
    # Newer versions of JAX list what a jaxpr closes over among its inputs, first.
    slopes = _dependence(jaxpr, [_CONSTANT] * (len(jaxpr.invars) - len(own)) + own)[2:]
    return Structure(
        separable=all(d <= _CONSTANT or d == leaf for d, leaf in zip(slopes, own * 2, strict=True)),
        linear=all(d <= _CONSTANT for d in slopes[len(own) :]),
        uniform=all(d == _UNIFORM for d in slopes[len(own) :]),
        plain=not jaxpr.effects and _plain(jaxpr),
    )


def _plain(jaxpr: core.Jaxpr) -> bool:
    """Whether there is no callback, and no custom rule, which a cached program may hold stale."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name in ("jit", "pjit"):
            if not _plain(getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])):
                return False
        elif name in _CALLS or name not in _ELEMENTWISE | _REARRANGING:
            return False
    return True


def _dependence(jaxpr: core.Jaxpr, inputs: Sequence[int]) -> list[int]:
    known: dict[Any, int] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> int:
        source = _CONSTANT if isinstance(atom, core.Literal) else known.get(atom, _CONSTANT)
        return _UNIFORM if source == _CONSTANT and _shape(atom) == () else source

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _CALLS:
            inner = eqn.params["call_jaxpr" if "call_jaxpr" in eqn.params else "jaxpr"]
            results = _dependence(getattr(inner, "jaxpr", inner), [read(a) for a in eqn.invars])
        else:
            varying = [a for a in eqn.invars if read(a) > _CONSTANT]
            uniform = eqn.primitive.name in _ELEMENTWISE and all(
                read(a) == _UNIFORM for a in eqn.invars
            )
            sources = {read(a) for a in varying} or {_UNIFORM if uniform else _CONSTANT}
            aligned = eqn.primitive.name in _ELEMENTWISE and all(
                _shape(a) == _shape(eqn.outvars[0]) for a in varying
            )
            simple = len(sources) == 1 and (aligned or not varying)
            results = [sources.pop() if simple else _MIXED] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(a) for a in jaxpr.outvars]


def _shape(atom: Any) -> tuple[int, ...]:
    return tuple(atom.aval.shape)
