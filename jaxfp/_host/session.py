"""What one solve has asked of its black boxes, kept on the host.

The compiled solve holds only a number, the token, which it passes with each callback. Every run,
and every lane of a batch, opens its own session, so none can meet the values of another.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.control import if_batched
from .._arrays.words import as_words
from .._solution import ConvergenceWarning
from .call import Call
from .caller import Caller
from .function import Function

NO_SESSION = np.int32(0)
_open: dict[int, "Session"] = {}
_tokens = itertools.count()


class Session:
    def __init__(self, calls: Sequence[Call] = ()) -> None:
        self.calls = calls
        self.error: BaseException | None = None
        self._functions: dict[Call, Function] = {}
        self.caller = Caller()

    @property
    def slope_error(self) -> float:
        """The worst that the rounding of a function has left in its differences."""
        return max((f.differences.error for f in self._functions.values()), default=0.0)

    def function(self, call: Call) -> Function:
        if call not in self._functions:
            self._functions[call] = call.function()
        return self._functions[call]

    def count(self, calls: Iterable[Call]) -> int:
        """How often the busiest of these functions has run, in any of its uses."""
        used = self._functions.items()
        return max((sum(f.calls for c, f in used if c.fun == a.fun) for a in calls), default=0)

    def open(self) -> np.int32:
        token = next(_tokens) % np.iinfo(np.int32).max + 1
        _open[token] = self
        return np.int32(token)


def close(token: Any) -> Session | None:
    return _open.pop(int(token), None)


def open_when_run(first: Session, anchor: Array) -> Array:
    """A token from inside a traced program. Its first run continues the session of the trace."""
    unused, calls = [first], first.calls

    def callback(_: Any) -> np.int32:
        return (unused.pop() if unused else Session(calls)).open()

    return _callback(callback, jax.ShapeDtypeStruct((), np.int32), anchor)


def close_when_run(token: Array, counted: Sequence[Call], after: Array) -> tuple[Array, ...]:
    """The evaluations, or 0 if unknown; whether the lane met an exception; and the error."""

    def callback(token: Any, lane: Any, _: Any) -> tuple[Any, ...]:
        session = close(token) or Session()
        if session.error is not None:
            if not (lane and isinstance(session.error, Exception)):
                raise session.error
            message = f"A black box raised {session.error!r} in one lane, which ends as NONFINITE."
            warnings.warn(message, ConvergenceWarning, stacklevel=1)
        failed = np.bool_(session.error is not None)
        return np.int32(session.count(counted)), failed, np.float32(session.slope_error)

    results = tuple(jax.ShapeDtypeStruct((), a) for a in (np.int32, np.bool_, np.float32))
    return _callback(callback, results, token, ~if_batched(token < 0), after)


class Form(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


@dataclasses.dataclass(frozen=True)
class Request:
    """A callback for a value and Jacobians. Equal ones share a compiled program."""

    call: Call | int  # or its place in the session's list, which new functions can then take
    moving: tuple[int, ...]
    operands: tuple[Form, ...]
    value: Form

    def send(self, token: Any, operands: Sequence[Array], box: Sequence[Array]) -> list[Array]:
        """As words, since a callback runs on a thread that `jax.enable_x64` does not reach."""
        forms = self._results()
        shapes = [jax.eval_shape(as_words, jax.ShapeDtypeStruct(*form)) for form in forms]
        words = [[as_words(lax.stop_gradient(a)) for a in arrays] for arrays in (operands, box)]
        pairs = zip(_callback(self, shapes, token, *words), forms, strict=True)
        return [a if a.dtype == f.dtype else lax.bitcast_convert_type(a, f.dtype) for a, f in pairs]

    def sent_as(self, cast: Callable[[Any], Any], inputs: Sequence[Array]) -> list[Array]:
        """The results of its callback, from inputs whose floats have been cast to another type."""

        def recast(form: Form) -> Form:
            return Form(form.shape, cast(form.dtype)) if form.dtype.itemsize == 4 else form

        (token, *arrays), count = map(jnp.asarray, inputs), len(self.operands)
        new = Request(self.call, self.moving, tuple(map(recast, self.operands)), recast(self.value))
        results = new.send(token, arrays[:count], arrays[count:])
        return list(map(as_words, results)) if new.value == self.value else results

    def __call__(self, token: Any, operands: Any, box: Any) -> list[np.ndarray]:
        session, forms = _open.get(int(token)), self._results()
        operands = [_from_words(a, f.dtype) for a, f in zip(operands, self.operands, strict=True)]
        box = [_from_words(a, np.float64 if a.dtype == np.uint32 else a.dtype) for a in box]
        results = [np.full(form.shape, np.nan) for form in forms]
        if session is None:
            results = self._evaluate(Session(), operands, box)
        elif session.error is None:
            try:
                results = session.caller.run(lambda: self._evaluate(session, operands, box))
            except BaseException as error:  # raised again when the solve has wound down
                session.error = error
        with np.errstate(over="ignore"):
            results = [
                np.array(a, f.dtype).reshape(f.shape) for a, f in zip(results, forms, strict=True)
            ]
        return [a[..., None].view(np.uint32) if a.itemsize == 8 else a for a in results]

    def _evaluate(self, session: Session, operands: Any, box: Any) -> list[np.ndarray]:
        call = session.calls[self.call] if isinstance(self.call, int) else self.call
        results = call.evaluate(session.function(call), operands, self.moving, box)
        if results[0].size != np.prod(self.value.shape):
            raise ValueError(
                f"The black box returned the shape {results[0].shape}, where {self.value.shape} "
                "was expected. f must return a scalar, and g the same shape at every point."
            )
        return results

    def _results(self) -> list[Form]:
        shapes = [(), *(self.operands[i].shape for i in self.moving)]
        return [Form(self.value.shape + shape, self.value.dtype) for shape in shapes]


def _callback(fn: Any, results: Any, *args: Any) -> Any:
    return jax.pure_callback(fn, results, *args, vmap_method="sequential")


def _from_words(a: Any, dtype: Any) -> np.ndarray:
    a = np.array(a)
    return a.view(dtype)[..., 0] if np.dtype(dtype).itemsize == 8 else a
