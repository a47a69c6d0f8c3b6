"""What a black box needs to know of the solve that traces it, and what the solve learns of it."""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.control import anchor_of
from .._solution import Solution, Status
from .._tracing import program
from .._tracing.functions import Functions, Numbers
from .._tracing.modes import is_staged, lenient
from . import rounded, session
from .call import Call
from .session import Session

# The name under which a black box shows in a traced program.
_MARK = "black_box_value"
# Under `jit`, a shape is learned at this part of the way from the start to a bound. The start's
# own value could be stale by the time that the program runs.
_ASIDE = 1e-3

current: contextvars.ContextVar["Scope | None"] = contextvars.ContextVar("jaxfp", default=None)
# Part of jit's cache key, so that a jitted function around a black box is traced for each solve.
_trace_number, _numbers = jax.make_user_context(None), itertools.count()


class Scope:
    """The black boxes of one call to `minimize`. `scalar` is f, whose shape needs no trial."""

    def __init__(
        self, scalar: Any, start: Sequence[Array], lower: Sequence[Any], upper: Sequence[Any]
    ) -> None:
        self.scalar, self._start, self._bounds = scalar, start, (lower, upper)
        self.calls: list[Call] = []
        self.session = Session(self.calls)
        self.shapes: dict[Call, tuple[int, ...]] = {}
        self.token: Any = session.NO_SESSION
        self.plain = self.trying = False
        self.box: list[Array] = []  # x and its bounds, while f or g is traced with a token
        self._tracing: Any = None
        self._counted: list[Call] = []

    @property
    def differenced(self) -> bool:
        return any(call.jac is None for call in self.calls)

    def trace(
        self, f: Callable[..., Array], g: Callable[..., Array], leaves: Sequence[Array]
    ) -> tuple[Functions, Numbers]:
        return Functions.trace(self._entered(f, True), self._entered(g), leaves)

    @contextlib.contextmanager
    def opened(self, numbers: Numbers) -> Iterator[None]:
        """Open a session, for the black boxes in whatever is traced next."""
        inputs = numbers, self._bounds, self._start
        self.plain = not is_staged() and all(map(program.is_concrete, jax.tree.leaves(inputs)))
        with lenient():
            opened = self.session.open() if self.plain else None
            self.token = opened or session.open_when_run(self.session, anchor_of(inputs))
        try:
            yield
        finally:
            if opened:
                session.close(opened)

    def place(self, call: Call) -> Call | int:
        """Note a use, and return what a callback is to know it by."""
        if self.token is session.NO_SESSION:
            return call
        if call not in self.calls:
            self.calls.append(call)
        return self.calls.index(call) if self.plain else call

    def try_start(self) -> None:
        """Run the function being traced on numbers, for the shapes that its black boxes return."""
        aside, start = _ASIDE if is_staged() else 0, []
        for x, low, high in zip(self._start, *self._bounds, strict=True):
            low, high = (
                np.asarray(a) if program.is_concrete(a) else b
                for a, b in ((low, -np.inf), (high, np.inf))
            )
            y = np.clip(np.asarray(x) if program.is_concrete(x) else np.ones(x.shape), low, high)
            far = np.clip(y + np.where(high - y >= y - low, 1, -1) * (abs(y) + (y == 0)), low, high)
            start.append((y + aside * (far - y) if aside else y).astype(x.dtype))
        self.trying = True
        try:
            with _trace_number(next(_numbers)), jax.ensure_compile_time_eval():
                self._tracing(*map(jnp.asarray, start))
        finally:
            self.trying = False

    def closer(self) -> Callable[[Any, Any, Any], Solution]:
        """A derivative rule outlives its trace, so it may keep this but not the scope's tracers."""
        return functools.partial(_closed, self.session, self._counted or self.calls, self.plain)

    def _entered(self, fn: Callable[..., Array], counted: bool = False) -> Callable[..., Array]:
        def entered(*leaves: Array) -> Array:
            self._tracing, outer = fn, current.set(self)
            try:
                if self.token is session.NO_SESSION:
                    return fn(*leaves)
                self.box = [_joined(parts, leaves) for parts in (leaves, *self._bounds)]
                with _trace_number(next(_numbers)):
                    return fn(*leaves)
            finally:
                current.reset(outer)
                self.box = []
                self._counted = list(self.calls) if counted else self._counted

        return entered


def _closed(
    memory: Session,
    counted: Sequence[Call],
    plain: bool,
    solve: Any,
    inputs: Any,
    token: Any,
) -> Solution:
    """The solution with the black boxes' own count and their rounding; or their exception."""
    if not counted:
        return cast(Solution, solve(inputs))
    if plain:
        sol = memory.caller.serve(solve, inputs)
        if memory.error is not None:
            raise memory.error
        sol = dataclasses.replace(sol, nfev=jnp.int32(memory.count(counted)))
        return _judged(sol, memory.slope_error, inputs.tol)
    sol = solve(inputs)
    count, failed, error = session.close_when_run(token, counted, sol.status)
    sol = _judged(sol, error, inputs.tol)
    sol = dataclasses.replace(
        sol,
        nfev=jnp.where(count > 0, count, sol.nfev),
        status=jnp.where(failed, int(Status.NONFINITE), sol.status),
        success=sol.success & ~failed,
    )
    # Whichever field is used, the session must close.
    return cast(Solution, jax.tree.map(lambda a: jnp.where(count < 0, jnp.zeros_like(a), a), sol))


def _judged(sol: Solution, error: Any, tol: Any) -> Solution:
    hidden = rounded.hides(sol.status, error, tol, jnp.maximum(tol, rounded.TOL))
    status = jnp.where(hidden, int(Status.IMPRECISE), sol.status)
    return dataclasses.replace(sol, status=status, success=sol.success & ~hidden)


def _joined(parts: Sequence[Any], leaves: Sequence[Array]) -> Array:
    pairs = zip(parts, leaves, strict=True)
    return jnp.concatenate([jnp.broadcast_to(a, leaf.shape).ravel() for a, leaf in pairs])


def holds_black_box(functions: Functions) -> bool:
    return any(
        eqn.primitive.name == "custom_jvp_call"
        and program.inner_jaxpr(eqn).debug_info.func_name == _MARK
        for jaxpr in functions.programs
        for eqn in program.equations(jaxpr)
    )
