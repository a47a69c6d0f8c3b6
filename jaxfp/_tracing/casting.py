"""Run a program in another floating type than the one that it was traced in.

Tracing f in 64-bit mode would change its random samples, and break a `scan` whose carry was made
outside. So it is traced in the caller's mode, and each of its operations is then run on wider
numbers. The same goes for its custom derivative rules, whenever they are called.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental import checkify
from jax.extend import core, source_info_util

from . import program

T = TypeVar("T")

# Code that JAX cannot look into gets the types that it was promised.
FOREIGN = frozenset(
    """custom_partitioning custom_transpose_call ffi_call io_callback linear_call pallas_call
    pure_callback spsolve""".split()
)
# These depend on the bits of their type, or only report a value.
_FIXED = FOREIGN.union(
    "bitcast_convert_type check debug_callback debug_print nextafter random_gamma".split()
)
# A call's body must stay the same object, or JAX would differentiate it again.
_bodies: weakref.WeakKeyDictionary[Any, dict["Cast", Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Cast:
    old: np.dtype
    new: np.dtype
    x64: bool  # the mode in which the program was traced

    def reversed(self) -> "Cast":
        return Cast(self.new, self.old, self.x64)

    def dtype(self, dtype: Any) -> Any:
        if dtype == self.old:
            return self.new
        paired = np.result_type(self.old, np.complex64), np.result_type(self.new, np.complex64)
        return paired[1] if dtype == paired[0] else dtype

    def changes(self, a: Any) -> bool:
        """Of an array or its type."""
        return hasattr(a, "dtype") and self.dtype(a.dtype) != a.dtype

    def arrays(self, tree: T) -> T:
        """In one compiled call, which leaves out the arrays that keep their type."""
        leaves, treedef = jax.tree.flatten(tree)
        some = {i: a for i, a in enumerate(leaves) if self.changes(a)}
        some = _converted(self, some)
        return jax.tree.unflatten(treedef, [some.get(i, a) for i, a in enumerate(leaves)])

    def jaxpr(self, traced: Any) -> Any:
        """Of the same kind, closed or open."""
        known = _bodies.setdefault(traced, {})
        if self not in known:
            jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
            avals = [self._aval(a.aval) for a in program.binders(jaxpr)[len(consts) :]]
            closed = jax.make_jaxpr(lambda *a: self._run(jaxpr, *consts, *a))(*avals)
            known[self] = closed if isinstance(traced, core.ClosedJaxpr) else closed.jaxpr
        return known[self]

    def _aval(self, aval: Any) -> Any:
        if isinstance(aval, jax.ref.AbstractRef):
            return aval.update(inner_aval=self._aval(aval.inner_aval))
        if not self.changes(aval):
            return aval
        return aval.update(dtype=self.dtype(aval.dtype), weak_type=False)

    def _value(self, a: Any) -> Any:
        if not self.changes(a) or isinstance(a, jax.ref.Ref):
            return a
        dtype = self.dtype(a.dtype)
        with np.errstate(over="ignore"):
            return a.astype(dtype) if isinstance(a, Array) else np.array(a, a.dtype).astype(dtype)

    def _run(self, jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
        known = dict(zip(program.binders(jaxpr), map(self._value, inputs), strict=True))
        program.evaluate(jaxpr.eqns, known, self._apply)
        return [self._value(program.read(known, a)) for a in jaxpr.outvars]

    def _traced(self, function: Callable[..., Any], avals: Sequence[Any], args: Any) -> Any:
        """`function(*args)`, as it is traced for these types in the caller's mode."""
        with jax.enable_x64(self.x64):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*avals)
        results = self._run(closed.jaxpr, *closed.consts, *args)
        return jax.tree.unflatten(jax.tree.structure(shapes), results), closed.out_avals

    def _apply(self, eqn: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
        # A kink is told from a special function by the place where it was traced.
        with source_info_util.user_context(eqn.source_info.traceback):
            if eqn.primitive.name == "check":
                inputs = _with_present_codes(len(eqn.effects), inputs)
            if not any(self.changes(a.aval) for a in (*eqn.invars, *eqn.outvars)):
                return program.bind(eqn, inputs)
            return list(map(self._value, self._bind(eqn, list(map(self._value, inputs)))))

    def _bind(self, eqn: core.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, params = eqn.primitive.name, eqn.params
        function = getattr(params.get("callback"), "callback_func", None)
        if hasattr(function, "sent_as"):  # a black box
            return function.sent_as(self.dtype, inputs)  # type: ignore[union-attr]
        called = str(params.get("name", type(params.get("_prim")).__name__)).lower()
        if called in ("frexp", "ldexp"):  # these read the bits of their type
            return jax.tree.leaves(getattr(jnp, called)(*inputs))
        if name == "custom_vjp_call":
            return self._with_reverse_rule(eqn, inputs)
        if name == "custom_jvp_call" or name.startswith("call_hi"):
            return self._with_forward_rule(eqn, inputs)
        if name in _FIXED or params.get("again"):  # the latter is a solve in a type of its own
            pairs = zip(inputs, (a.aval for a in eqn.invars), strict=True)
            given = [jnp.asarray(a, b.dtype) if self.changes(b) else a for a, b in pairs]  # type: ignore[attr-defined]
            return program.bind(eqn, given)
        if name == "shard_map":
            return self._on_each_device(params, inputs)
        return program.bind(eqn.replace(params=self._parameter(params)), inputs)

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self.jaxpr(value)
        if isinstance(value, dict):
            return {name: self._parameter(a) for name, a in value.items()}
        if isinstance(value, tuple) and any(True for _ in core.jaxprs_in_params({"": value})):
            parts = tuple(map(self._parameter, value))
            return type(value)(*parts) if hasattr(value, "_fields") else parts
        return self.dtype(value) if isinstance(value, np.dtype) else value

    def _on_each_device(self, params: dict[str, Any], inputs: list[Any]) -> Sequence[Any]:
        options = {name: params[name] for name in ("mesh", "in_specs", "out_specs", "check_vma")}
        axes = params.get("manual_axes", params.get("newly_manual_axes"))

        def body(*args: Array) -> tuple[Any, ...]:
            return tuple(self._run(params["jaxpr"], *args))

        return jax.shard_map(body, axis_names=set(axes or ()), **options)(*inputs)

    def _body(self, eqn: core.JaxprEqn) -> Callable[..., list[Any]]:
        body = program.body_of(eqn)
        assert body is not None
        return functools.partial(self._run, body, *program.constants_of(eqn))

    def _with_forward_rule(self, eqn: core.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        avals, count, body = [a.aval for a in eqn.invars], len(inputs), self._body(eqn)

        def rule(primals: Any, tangents: Any) -> Any:
            moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

            def push(*args: Any) -> Any:
                part = program.of_some(lambda *a: program.bind(eqn, a), args[:count], moving)
                return jax.jvp(part, [args[i] for i in moving], list(args[count:]))

            types = [*avals, *(avals[i].to_tangent_aval() for i in moving)]
            return self._traced(push, types, [*primals, *(tangents[i] for i in moving)])[0]

        wrapped = jax.custom_jvp(lambda *args: body(*args))
        wrapped.defjvp(rule, symbolic_zeros=True)
        return wrapped(*inputs)

    def _with_reverse_rule(self, eqn: core.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        avals, count, body = [a.aval for a in eqn.invars], len(eqn.outvars), self._body(eqn)

        def forward(*args: Any) -> Any:
            moving = [i for i, a in enumerate(args) if a.perturbed]

            def saved(*args: Any) -> Any:
                part = program.of_some(lambda *a: program.bind(eqn, a), args, moving)
                return jax.vjp(part, *(args[i] for i in moving))

            (results, pull), types = self._traced(saved, avals, [a.value for a in args])
            residuals, treedef = jax.tree.flatten(pull)
            types = [a.to_tangent_aval() for a in types[:count]] + types[count:]

            def pulled(*args: Any) -> Any:
                return jax.tree.unflatten(treedef, args[count:])(list(args[:count]))

            def backward(residuals: Any, cotangents: Any) -> tuple[Any, ...]:
                given = [*map(_instantiated, cotangents), *residuals]
                found = dict(zip(moving, self._traced(pulled, types, given)[0], strict=True))
                return tuple(map(found.get, range(len(avals))))

            return results, jax.tree_util.Partial(backward, residuals)

        wrapped = jax.custom_vjp(lambda *args: body(*args))
        wrapped.defvjp(forward, lambda backward, ct: backward(ct), symbolic_zeros=True)
        return wrapped(*inputs)


@functools.partial(jax.jit, static_argnums=0)
def _converted(cast: Cast, arrays: dict[int, Array]) -> dict[int, Array]:
    return {i: a.astype(cast.dtype(a.dtype)) for i, a in arrays.items()}


def _with_present_codes(errors: int, inputs: Sequence[Any]) -> list[Any]:
    """A check takes flags, codes and values. `checkify` wants the codes in this mode's type."""
    example: Any = jax.make_jaxpr(lambda flag: checkify.check(flag, ""))(True).eqns[-1].invars[1]
    codes = (jnp.asarray(a, example.aval.dtype) for a in inputs[errors : 2 * errors])
    return [*inputs[:errors], *codes, *inputs[2 * errors :]]


def _instantiated(a: Any) -> Any:
    if not isinstance(a, SymbolicZero):
        return a
    return (np if a.dtype == jax.dtypes.float0 else jnp).zeros(a.shape, a.dtype)
