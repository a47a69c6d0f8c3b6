"""Traced functions, split into their structure and their numbers.

Compiled solves are cached on the structure alone. A fresh lambda or a changed
closed-over value therefore neither recompiles nor meets a stale number.
"""

import functools
import operator
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

T = TypeVar("T")

# Compiled programs kept; few, since each takes thousands of a process's memory maps.
CACHE_SIZE = 16
# Evaluating these calls uses only the wrapped function, never their derivative rules.
_CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call"})
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
CHECKPOINTS = frozenset({"remat2", "checkpoint"})
CALLS = _CUSTOM_CALLS | CHECKPOINTS | {"jit", "closed_call"}


def trace(fn: Callable[..., Any], *args: Any) -> tuple[core.Jaxpr, list[Array]]:
    """The jaxpr of `fn` and everything it closes over, tracers included."""
    # A new lambda each time: `make_jaxpr` caches by function, with the old closure.
    closed = jax.make_jaxpr(lambda *a: fn(*a))(*args)
    return bare(closed.jaxpr), list(closed.consts)


def bare(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Without the numbers that newer jaxprs hold, which would keep tracers and old data alive."""
    return jaxpr.replace(constvars=jaxpr.constvars)


def binders(jaxpr: core.Jaxpr) -> list[core.Var]:
    """The variables of the numbers, then of the arguments. Newer JAX lists both as `invars`."""
    return [*jaxpr.constvars, *jaxpr.invars]


def run(jaxpr: core.Jaxpr, numbers: Sequence[Array], args: Sequence[Array]) -> list[Array]:
    inputs, count = [*numbers, *args], len(jaxpr.constvars)
    return function_of(core.ClosedJaxpr(jaxpr, inputs[:count]))(*inputs[count:])


def function_of(closed: core.ClosedJaxpr) -> Callable[..., list[Array]]:
    """Not `jaxpr_as_fun` alone, which JAX would name by printing the whole program."""
    return lambda *args: list(core.jaxpr_as_fun(closed)(*args))


def read(values: dict[Any, Any], atom: Any) -> Any:
    return atom.val if isinstance(atom, core.Literal) else values[atom]


def bind(eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Array]:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(
    eqns: Sequence[core.JaxprEqn], values: dict[Any, Any], apply: Callable[..., Any] = bind
) -> dict[Any, Any]:
    """Add the results of each equation to `values`."""
    for eqn in eqns:
        results = apply(eqn, [read(values, a) for a in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
    return values


def inlined(fn: Callable[..., Any]) -> Callable[..., list[Array]]:
    """The leaves of what `fn` returns, with the body of each call in place of the call."""

    def body(jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> list[Array]:
        known = evaluate(jaxpr.eqns, dict(zip(binders(jaxpr), inputs, strict=True)), apply)
        return [read(known, a) for a in jaxpr.outvars]

    def apply(eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Array]:
        return body(inner_jaxpr(eqn), inputs) if is_call(eqn) else bind(eqn, inputs)

    def flat(*args: Array) -> list[Array]:
        jaxpr, numbers = trace(fn, *args)
        return body(jaxpr, [*numbers, *args])

    return flat


def of_some(
    fn: Callable[..., Any], args: Sequence[Any], chosen: list[int], kept: list[int] | None = None
) -> Callable[..., Any]:
    """`fn` as a function of the chosen arguments alone; and with only the `kept` results."""

    def part(*some: Array) -> Any:
        given = dict(zip(chosen, some, strict=True))
        results = fn(*(given.get(i, a) for i, a in enumerate(args)))
        return results if kept is None else [results[i] for i in kept]

    return part


def is_call(eqn: core.JaxprEqn) -> bool:
    """Whether it only runs a body, whose inputs are all its own."""
    return eqn.primitive.name in CALLS and len(binders(inner_jaxpr(eqn))) == len(eqn.invars)


def is_concrete(a: Any) -> bool:
    """Whether the value can be read here and now."""
    return not isinstance(a, jax.core.Tracer) and getattr(a, "is_fully_addressable", True)


def inner_jaxpr(eqn: core.JaxprEqn) -> core.Jaxpr:
    """The body of a call or a scan."""
    inner = eqn.params["call_jaxpr" if "call_jaxpr" in eqn.params else "jaxpr"]
    return cast(core.Jaxpr, getattr(inner, "jaxpr", inner))


def body_of(eqn: core.JaxprEqn) -> core.Jaxpr | None:
    """What a call runs; or what newer JAX will expand a compound operation into."""
    if eqn.primitive.name in CALLS:
        return inner_jaxpr(eqn)
    avals = [a.aval for a in eqn.invars]
    if eqn.effects or not eqn.primitive.name.startswith("call_hi"):
        return None
    expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    closed = jax.make_jaxpr(expand)(*avals)
    return None if closed.consts else closed.jaxpr


def constants_of(eqn: core.JaxprEqn) -> list[Any]:
    """What the body of a call or a scan closes over."""
    return list(getattr(eqn.params.get("call_jaxpr", eqn.params.get("jaxpr")), "consts", ()))


def scan_parts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many after those are carried."""
    body = inner_jaxpr(eqn)

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(eqn.outvars, body.outvars)
    return unstacked(eqn.invars, body.invars) - carried, carried


def pruned(fn: Callable[..., Any], avals: Sequence[Any]) -> core.Jaxpr:
    """The jaxpr of a function without a closure, less all that its results do not need."""
    jaxpr = jax.make_jaxpr(fn)(*avals).jaxpr
    return cast(core.Jaxpr, dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0])


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """All equations, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def has_custom_rules(jaxpr: core.Jaxpr) -> bool:
    return any(eqn.primitive.name in _CUSTOM_CALLS for eqn in equations(jaxpr))


class Program:
    """A jaxpr that equals any other with the same structure.

    Equality ignores custom derivative rules. A program that holds any, and is to be
    differentiated, must be given its traced `derivative` to tell it apart.
    """

    def __init__(self, jaxpr: core.Jaxpr, derivative: core.ClosedJaxpr | None = None) -> None:
        self.jaxpr = jaxpr
        self._key = _fingerprint(jaxpr), freeze(derivative)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def stage(fn: Callable[..., Any], *args: Any) -> tuple[Program, list[Array]]:
    """Trace `fn` into a program and its numbers, with literals counted among the numbers."""
    jaxpr, numbers = trace(fn, *args)
    given = dict(zip(binders(jaxpr), numbers, strict=False))
    invars = binders(jaxpr)[len(numbers) :]
    constvars: list[core.Var] = []
    placed: dict[Any, Any] = {}
    numbers, lengths = [], _indexed_lengths(jaxpr)

    def hoist(atom: Any) -> Any:
        literal = isinstance(atom, core.Literal)
        # JAX adds a length to negative indices. In a loop's body that stays a literal, so it stays
        # one here too, or the proof could not match the same index in both places.
        if literal and lengths and _is_index(atom.aval) and int(atom.val) in lengths:
            return atom
        if not literal and atom not in given:
            return atom
        value, key = (atom.val, object()) if literal else (given[atom], atom)
        # Equal integers or masks are one number, so that the proof can match indices.
        dtype = atom.aval.dtype
        if (dtype == jnp.bool_ or jnp.issubdtype(dtype, jnp.integer)) and is_concrete(value):
            key = atom.aval, freeze(np.asarray(value))
        if key not in placed:
            placed[key] = core.Var(atom.aval)
            constvars.append(placed[key])
            numbers.append(value)
        return placed[key]

    eqns = [
        eqn.replace(invars=list(map(hoist, eqn.invars)), params=_detached(eqn.params))
        for eqn in jaxpr.eqns
    ]
    outvars = [hoist(a) for a in jaxpr.outvars]
    staged = jaxpr.replace(constvars=constvars, invars=invars, eqns=eqns, outvars=outvars)
    return Program(staged), numbers


def _indexed_lengths(jaxpr: core.Jaxpr) -> set[int]:
    reads = (eqn for eqn in jaxpr.eqns if eqn.primitive.name in ("gather", "dynamic_slice"))
    return {n for eqn in reads for n in getattr(eqn.invars[0].aval, "shape", ())}


def _is_index(aval: Any) -> bool:
    return aval.shape == () and jnp.issubdtype(aval.dtype, jnp.integer)


def _detached(value: Any) -> Any:
    """An equation's parameters, with copies of the NumPy arrays that nested calls close over.

    While JAX's conversion of such an array lives, as it would in our cache, JAX reuses it for
    that array, even after the user has changed the array in place.
    """
    if isinstance(value, dict):
        new: Any = {k: _detached(a) for k, a in value.items()}
        return value if all(new[k] is a for k, a in value.items()) else new
    if type(value) is tuple:
        new = tuple(map(_detached, value))
        return value if all(map(operator.is_, new, value)) else new
    if not isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    consts = getattr(value, "consts", ())
    params = [_detached(eqn.params) for eqn in jaxpr.eqns]
    pairs = list(zip(jaxpr.eqns, params, strict=True))
    if not len(consts) and all(eqn.params is p for eqn, p in pairs):
        return value
    jaxpr = jaxpr.replace(eqns=[eqn.replace(params=p) for eqn, p in pairs])
    copies = [a if isinstance(a, Array) else np.array(a) for a in consts]
    return core.ClosedJaxpr(jaxpr, copies) if isinstance(value, core.ClosedJaxpr) else jaxpr


def run_cached(fn: Callable[..., Any], *args: Array) -> list[Array]:
    """The leaves of `fn(*args)`, compiled once per structure."""
    program, numbers = stage(fn, *args)
    return _jitted(program)(numbers, list(args))


def call_cached(fn: Callable[[T], T], tree: T) -> T:
    """Likewise, for a result that is shaped like `tree`."""
    leaves, treedef = jax.tree.flatten(tree)
    results = run_cached(lambda *a: fn(jax.tree.unflatten(treedef, a)), *leaves)
    return cast(T, jax.tree.unflatten(treedef, results))


@functools.lru_cache(maxsize=CACHE_SIZE)
def _jitted(program: Program) -> Callable[..., list[Array]]:
    return jax.jit(lambda numbers, args: run(program.jaxpr, numbers, args))


def _fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    names: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, freeze(np.asarray(atom.val))
        return atom.aval, names.setdefault(atom, len(names))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in _CUSTOM_CALLS:
            params = {"call": params["call_jaxpr"]}
        elif eqn.primitive.name == "custom_vmap_call" and _is_ours(params["call"].jaxpr):
            params = {"call": params["call"], "of": params["call"].jaxpr.debug_info.func_name}
        atoms = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        return eqn.primitive, eqn.ctx, atoms, tuple((k, freeze(v)) for k, v in params.items())

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _is_ours(jaxpr: core.Jaxpr) -> bool:
    """Batching rules are new objects in every trace. Only our own are known not to change."""
    return (jaxpr.debug_info.func_filename or "").startswith(_PACKAGE)


def freeze(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), freeze(value.consts)
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(freeze, value))
    if isinstance(value, Array) and is_concrete(value) and jnp.issubdtype(value.dtype, jnp.number):
        value = np.asarray(value)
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
