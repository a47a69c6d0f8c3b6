"""The default method, as users name it."""

import dataclasses

import jax

from .secant import Secant


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive(Secant):
    """The default method. It has nothing to tune.

    Each step resizes every variable by a formula that follows its slope and curvature, with a
    Newton correction where the variables are coupled.

    Args:
        curvature: "exact" takes higher derivatives from autodiff, which is fastest. "secant"
            fits them to the gradients seen, and evaluates nothing else. "auto" is exact unless
            the gradients hold a callback or a side effect, or are a very long program.
    """

    # With exact curvature, `minimize` takes another solver in place of the steps of `Secant`.
    curvature: str = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.curvature, str) and self.curvature in ("auto", "exact", "secant")):
            raise ValueError(
                f'Adaptive: curvature must be "auto", "exact" or "secant"; got {self.curvature!r}.'
            )
