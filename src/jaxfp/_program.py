"""Traced functions, split into their structure and their numbers.

Compiled solves are cached on the structure alone. A fresh lambda or a changed
closed-over value therefore neither recompiles nor meets a stale number.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core

T = TypeVar("T")

# Compiled programs kept; few, since each takes thousands of a process's memory maps.
CACHE_SIZE = 16
# Evaluating these calls uses only the wrapped function, never their derivative rules.
_CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def trace(fn: Callable[..., Any], *args: Any) -> tuple[core.Jaxpr, list[Array]]:
    """The jaxpr of `fn` and everything it closes over, tracers included."""
    # A new lambda each time: `make_jaxpr` caches by function, with the old closure.
    closed = jax.make_jaxpr(lambda *a: fn(*a))(*args)
    return closed.jaxpr, list(closed.consts)


def run(jaxpr: core.Jaxpr, numbers: Sequence[Array], args: Sequence[Array]) -> list[Array]:
    return list(core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, list(numbers)))(*args))


class Program:
    """A jaxpr that equals any other with the same structure.

    Equality ignores custom derivative rules, so a program may be evaluated but
    must never be differentiated.
    """

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _fingerprint(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def stage(fn: Callable[..., Any], *args: Any) -> tuple[Program, list[Array]]:
    """Trace `fn` into a program and its numbers, with literals counted among the numbers."""
    jaxpr, numbers = trace(fn, *args)
    constvars = list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        constvars.append(core.Var(atom.aval))
        numbers.append(atom.val)
        return constvars[-1]

    eqns = [e.replace(invars=[hoist(a) for a in e.invars]) for e in jaxpr.eqns]
    outvars = [hoist(a) for a in jaxpr.outvars]
    return Program(jaxpr.replace(constvars=constvars, eqns=eqns, outvars=outvars)), numbers


def call_cached(fn: Callable[[T], T], tree: T) -> T:
    """`fn(tree)`, compiled once per structure. The result is shaped like `tree`."""
    leaves, treedef = jax.tree.flatten(tree)
    program, numbers = stage(lambda *a: fn(jax.tree.unflatten(treedef, a)), *leaves)
    return cast(T, jax.tree.unflatten(treedef, _jitted(program)(numbers, leaves)))


@functools.lru_cache(maxsize=CACHE_SIZE)
def _jitted(program: Program) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(run, program.jaxpr))


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    names: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _freeze(np.asarray(atom.val))
        return atom.aval, names.setdefault(atom, len(names))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in _CUSTOM_CALLS:
            params = {"call": params[_CUSTOM_CALLS[eqn.primitive.name]]}
        elif eqn.primitive.name == "custom_vmap_call" and not params["call"].jaxpr.eqns:
            params = {}  # those of `_control`, whose rules are new objects in every trace
        atoms = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        return eqn.primitive, atoms, tuple((k, _freeze(v)) for k, v in params.items())

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _freeze(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), _freeze(value.consts)
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_freeze, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return cast(Hashable, (type(value), value))


class _Identity:
    """Compares an unhashable object by identity, and keeps it alive so that holds."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
