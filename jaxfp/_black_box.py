"""A NumPy function as a JAX function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from . import _inputs
from ._host import scope, session
from ._host.call import Call
from ._host.session import Form, Request
from ._tracing.program import is_concrete


def black_box(
    fun: Callable[..., Any], jac: Any = None, *, shape: int | Sequence[int] | None = None
) -> Callable[..., Array]:
    """Turn a NumPy function into an f or a g for `minimize`, or into a part of one.

    Within a solve, `fun` is never called twice at one point, and `nfev` counts its calls. An
    exception in it comes back as itself from a plain call. The result works under `jit` and
    `vmap` too, where the lanes are evaluated one after another.

    Args:
        fun: A function of `(x, *args)` that returns a number or an array. It gets x as float64
            NumPy arrays, and may use pandas, SciPy, a simulator or anything else.
        jac: A function that returns the gradient, or for an array one row per entry. True means
            that `fun` returns its value and its gradient. None means finite differences, which
            stay inside the bounds; the default `tol` in float64 is then 1e-6.
        shape: The shape of the value. Without it, and unless the black box is f itself, one
            evaluation finds the shape. Under `jit` that one is extra.

    Example:
        >>> import numpy as np, jaxfp
        >>> f = jaxfp.black_box(lambda x: np.sum(np.array([1, 4, 9]) / x))
        >>> sol = jaxfp.minimize(f, lambda x: x.sum() - 6, np.ones(3))
        >>> print(*(f"{x:.3f}" for x in sol.x))
        1.000 2.000 3.000
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of x; got {type(fun).__name__}.")
    if not (callable(jac) or jac is None or isinstance(jac, bool)):
        raise TypeError(f"jac must be a function, True, or None for differences; got {jac!r}.")
    known = None if shape is None else tuple(int(n) for n in np.atleast_1d(shape))
    return BlackBox(fun, None if jac is False else jac, known)


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    fun: Callable[..., Any]
    jac: Any
    shape: tuple[int, ...] | None

    def __call__(self, x: Any, *args: Any) -> Array:
        leaves, treedef = _inputs.variables(x)
        call, operands = (
            Call(self.fun, self.jac, treedef, leaves, args),
            Call.operands(leaves, args),
        )
        solve, dtype = scope.current.get(), leaves[0].dtype
        if solve is None and all(map(is_concrete, operands)):
            return jnp.asarray(call.evaluate(call.function(), operands, (), ())[0], dtype)
        if solve is not None and solve.trying:
            value = _try(call, solve.session, operands)
            solve.shapes[call] = value.shape
            return jnp.asarray(value, dtype)

        forms = tuple(Form(a.shape, a.dtype) for a in operands)
        value_form = Form(self._shape(call, operands, solve), dtype)
        if solve is None:
            return _differentiable(Request(call, (), forms, value_form), False)(
                session.NO_SESSION, [], *operands
            )
        request = Request(solve.place(call), (), forms, value_form)
        return _differentiable(request, True)(solve.token, solve.box, *operands)

    def _shape(
        self, call: Call, operands: Sequence[Array], solve: scope.Scope | None
    ) -> tuple[int, ...]:
        if self.shape is not None:
            return self.shape
        if solve is None:
            return _try(call, session.Session(), operands).shape
        if solve.scalar is self:
            return ()
        if call not in solve.shapes:
            solve.try_start()
        if call not in solve.shapes:  # its arguments are new objects in each run of f or g
            solve.shapes[call] = _try(call, solve.session, operands).shape
        return solve.shapes[call]


def _try(call: Call, memory: session.Session, operands: Sequence[Array]) -> np.ndarray:
    """The value, with ones in place of each operand that is not known yet."""
    known = [a if is_concrete(a) else np.ones(a.shape, a.dtype) for a in operands]
    try:
        return call.evaluate(memory.function(call), known, (), ())[0]
    except Exception as error:
        if not all(map(is_concrete, operands)):
            error.add_note(
                "jaxfp called this black box on ones, to find the shape of its value. "
                "To avoid that, pass shape= to black_box."
            )
        raise


def _differentiable(request: Request, remembered: bool) -> Callable[..., Array]:
    @jax.custom_jvp
    def black_box_value(token: Any, box: Any, *operands: Array) -> Array:  # `scope` seeks the name
        return request.send(token, operands, box)[0]

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (token, box, *operands), tangents = primals, tangents[2:]
        moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
        value, *jacobians = _first_order(dataclasses.replace(request, moving=moving))(
            token, operands, box
        )
        if remembered:  # so that where only the value is used, no gradient is computed
            value = black_box_value(*primals)
        terms = (
            jnp.tensordot(a, tangents[i], tangents[i].ndim, precision=lax.Precision.HIGHEST)
            for i, a in zip(moving, jacobians, strict=True)
        )
        return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)

    black_box_value.defjvp(rule, symbolic_zeros=True)
    return black_box_value


def _first_order(request: Request) -> Callable[..., list[Array]]:
    """`request.send`, which refuses a further derivative rather than give zero for it."""
    send = jax.custom_jvp(request.send)

    @send.defjvp
    def refuse(*_: Any) -> Any:
        raise TypeError("A black box has first derivatives only.")

    return send
