"""Inline a program's calls, and drop its repeated and unused equations, just before it is lowered.

XLA would do the same, but spends a sixth of the first call on that and on their tracebacks.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util

from .._arrays import target
from . import program, scatters
from .incidence import ELEMENTWISE

# No transformation follows, so custom rules are of no more use. A checkpoint still saves memory.
_INLINED = program.CALLS - program.CHECKPOINTS | {"custom_vmap_call"}
_SHARED = ELEMENTWISE | {"broadcast_in_dim", "reduce_max", "reduce_min", "reduce_sum"}
_CONTROL = frozenset({"cond", "scan", "while"})


def simplified(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    jaxpr, flat = program.bare(closed.jaxpr), _Flat()
    results = flat.run(jaxpr, program.binders(jaxpr))
    live, kept = set(map(_key, results)), []
    for eqn in reversed(flat.eqns):
        if eqn.effects or not live.isdisjoint(eqn.outvars):
            kept.append(_with_simple_bodies(eqn))
            live.update(map(_key, eqn.invars))
    return core.ClosedJaxpr(jaxpr.replace(eqns=kept[::-1], outvars=results), closed.consts)


class _Flat:
    """A list of equations without calls, in which no simple one is repeated."""

    def __init__(self) -> None:
        self.eqns: list[core.JaxprEqn] = []
        self._seen: dict[Hashable, list[core.Var]] = {}

    def run(self, jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        names = dict(zip(program.binders(jaxpr), inputs, strict=True))

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [a if isinstance(a, core.Literal) else names[a] for a in atoms]

        for eqn in jaxpr.eqns:
            names.update(zip(eqn.outvars, self._added(eqn, renamed(eqn.invars)), strict=True))
        return renamed(jaxpr.outvars)

    def _added(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        keys = tuple(map(_key, inputs))
        if (body := _body(eqn)) is not None:
            return self.run(body, inputs)
        if eqn.primitive.name == "custom_linear_solve" and not eqn.effects:
            return self.run(eqn.params["jaxprs"].solve.jaxpr, _inputs_of_solve(eqn, inputs))
        if target.current().is_one_gpu and scatters.copies(eqn) > 1:
            spread = functools.partial(scatters.privatised, eqn)
            return self.run(jax.make_jaxpr(spread)(*(a.aval for a in inputs)).jaxpr, inputs)
        if eqn.primitive.name == "select_n" and len(set(keys[1:])) == 1:  # as `control.tie` makes
            return [inputs[1]]
        if eqn.primitive.name == "select_n" and isinstance(inputs[0], core.Literal):
            return [inputs[1 + int(inputs[0].val)]]
        shared = eqn.primitive.name in _SHARED
        key = (eqn.primitive, eqn.ctx, keys, *eqn.params.items()) if shared else object()
        if key not in self._seen:
            self._seen[key] = results = [core.Var(a.aval) for a in eqn.outvars]
            scope = eqn.source_info.name_stack  # which profiles show
            place = source_info_util.new_source_info().replace(name_stack=scope)
            self.eqns.append(eqn.replace(invars=inputs, outvars=results, source_info=place))
        return self._seen[key]


def _body(eqn: core.JaxprEqn) -> core.Jaxpr | None:
    """Of a call that does nothing but run it."""
    if eqn.primitive.name not in _INLINED or eqn.effects:
        return None
    shardings = *eqn.params.get("in_shardings", ()), *eqn.params.get("out_shardings", ())
    body = next(core.jaxprs_in_params(eqn.params))
    placed = any(isinstance(a, jax.sharding.Sharding) for a in shardings)
    return None if placed or len(program.binders(body)) != len(eqn.invars) else body


def _inputs_of_solve(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """The constants of its four programs come before the right-hand side."""
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    return inputs[first : first + lengths.solve] + inputs[sum(lengths) :]


def _key(atom: Any) -> Hashable:
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom


def _with_simple_bodies(eqn: core.JaxprEqn) -> core.JaxprEqn:
    def each(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(each, value))
        return simplified(value) if isinstance(value, core.ClosedJaxpr) else value

    if eqn.primitive.name not in _CONTROL:
        return eqn
    return eqn.replace(params={name: each(a) for name, a in eqn.params.items()})
