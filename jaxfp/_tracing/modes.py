"""The modes of JAX under which f, g and the solver are traced."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from .program import is_concrete


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Keeps JAX's checking modes to the user's own code.

    The solver mixes dtypes and ranks, and passes its settings as host scalars. Neither is a fault
    that a user could act on.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        full_products(),
    ):
        yield


def full_products() -> contextlib.AbstractContextManager[None]:
    """A GPU would round the products of float32 matrices to TF32, unless they ask otherwise."""
    asked = jax.config.values["jax_default_matmul_precision"]
    return jax.default_matmul_precision(asked or "highest")


def is_x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def is_staged() -> bool:
    """Whether operations are being recorded, as under `jit`, to run later."""
    with lenient():
        return not is_concrete(jax.lax.stop_gradient(np.float32(0)))
