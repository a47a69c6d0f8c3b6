"""Run a plain call's black boxes on the caller's own thread, as a database connection needs.

XLA runs a callback on whichever of its threads it likes. So the solve runs in another thread, and
the caller's serves it until it ends.
"""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax

T = TypeVar("T")


class Caller:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Any] | None = None

    def run(self, job: Callable[[], T]) -> T:
        """From a callback."""
        if self._jobs is None:
            return job()
        done: Future[T] = Future()
        self._jobs.put((job, done))
        return done.result()

    def serve(self, jitted: Any, inputs: Any) -> Any:
        """`jitted(inputs)`."""
        if jax.config.values["jax_disable_jit"]:
            return jitted(inputs)
        # JAX's settings belong to a thread, so this one compiles.
        compiled, x64 = jitted.lower(inputs).compile(), jax.config.values["jax_enable_x64"]
        jobs = self._jobs = queue.SimpleQueue()
        end: Future[Any] = Future()

        def solve() -> None:
            with jax.enable_x64(x64):
                _settle(end, lambda: jax.block_until_ready(compiled(inputs)))
            jobs.put(None)

        threading.Thread(target=solve, daemon=True).start()
        try:
            while (request := jobs.get()) is not None:
                _settle(request[1], request[0])
        except BaseException as interrupt:  # the solve must still wind down
            while (request := jobs.get()) is not None:
                request[1].set_exception(interrupt)
            raise
        finally:
            self._jobs = None
        return end.result()


def _settle(future: Future[T], job: Callable[[], T]) -> None:
    try:
        future.set_result(job())
    except BaseException as error:
        future.set_exception(error)
