"""A variable on a kink follows that kink, as one on a bound follows the bound."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vec as v
from .._arrays.control import like
from .._arrays.layout import Layout
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._solution import Solution
from .._tracing import kinks, program
from .._tracing.functions import Functions
from .._tracing.structure import Structure
from .._tracing.switches import Switches
from .hessian import NO_DERIVATIVE, by_reverse_mode

# A jump is measured over two widths, in this ratio. That of a smooth slope grows with the width.
_WIDER = 8.0


class Held(NamedTuple):
    below: Vec  # by a kink that acts as a lower bound
    above: Vec
    shift: Vec  # to that side of it, where f and g are to be differentiated
    change: Vec  # in the place of the kink
    structure: Structure


def held(
    functions: Functions,
    numbers_of: Callable[[Any], Any],
    parameters: list[Array],
    directions: list[Array],
    sol: Solution,
) -> Held | None:
    """None if f and g have no kinks in single variables."""
    layout, mu = Layout.of(sol.x), lax.stop_gradient(sol.multiplier)
    treedef: Any
    numbers, treedef = jax.tree.flatten(lax.stop_gradient(numbers_of(parameters)))
    weights, count = [like(sol.x[0], mu)] if mu.ndim else [], len(numbers)
    jaxpr, known = program.trace(
        lambda *a: functions.slopes(treedef.unflatten(a[:count]), *a[count:]),
        *numbers,
        *weights,
        *sol.x,
    )
    if (switches := Switches.of(jaxpr)) is None:
        return None

    def data(parameters: Any) -> list[Any]:
        return [*known, *jax.tree.leaves(numbers_of(parameters)), *weights]

    x, fixed = layout.pack(lax.stop_gradient(sol.x)), [*known, *numbers, *weights]
    try:
        found = kinks.locate(switches, fixed, layout, x)
        change = layout.pack(_change(switches, data, parameters, directions, sol.x))
    except NO_DERIVATIVE:  # so the solve took secants, and never stopped on a kink
        return None
    at_lower, at_upper = layout.pack(sol.at_lower), layout.pack(sol.at_upper)
    inward = v.where(at_upper, 0, found.width) - v.where(at_lower, 0, found.width)
    inside = found.on & ~at_lower & ~at_upper

    def slope(factor: Array) -> tuple[Vec, Vec]:
        y = layout.unpack(x + v.where(inside, found.width * factor, inward))
        both = program.run(jaxpr, known, [*numbers, *weights, *y])[2:]
        grad, cost = (
            layout.pack(both[: len(y)]),
            layout.pack(both[len(y) :]) * (1 if weights else mu),
        )
        return grad + cost, abs(grad) + abs(cost)

    slopes, sizes = lax.map(slope, jnp.array([1, -1, _WIDER, -_WIDER], x.dtype))
    right, left, far_right, far_left = (jax.tree.map(lambda a, k=k: a[k], slopes) for k in range(4))
    noise = v.lift(lambda a: a.max(0))(sizes) * Precision.of(x.dtype).noise
    smooth = abs(right - left) <= v.maximum(abs(far_right - far_left) * (2 / _WIDER), noise)
    rises, holds = (right + left < 0) | v.isnan(left), inside & ~smooth
    shift = v.where(inside, v.where(rises, found.width, -found.width), inward)
    return Held(holds & rises, holds & ~rises, shift, change, switches.structure)


def _change(
    switches: Switches,
    data: Callable[[Any], list[Any]],
    parameters: list[Array],
    directions: list[Array],
    x: list[Array],
) -> list[Array]:
    """What keeps each switching function at zero; the mean, where several meet."""
    zero, x = like(x[0], jnp.zeros((), x[0].dtype)), kinks.off_zero(x)
    parameters = kinks.off_zero(parameters)

    def products() -> Any:
        found = kinks.roots(switches, data(parameters), x)
        inverse = [jnp.where(r.near, 1 / jnp.where(r.near, r.slope, 1), 0) for r in found]
        values, pull = jax.vjp(lambda p: switches(zero, [*data(p), *x])[0], parameters)
        # The transpose of the pullback, since the data may have only a reverse derivative.
        push = jax.vjp(pull, list(map(jnp.zeros_like, values)))[1]
        return inverse, push, jax.vjp(lambda x: switches(zero, [*data(parameters), *x])[0], x)[1]

    inverse, push, total = by_reverse_mode(products)
    moves = [-a * b * b for a, b in zip(push((directions,))[0], inverse, strict=True)]
    return [a / jnp.maximum(b, 1) for a, b in zip(*total(moves), *total(inverse), strict=True)]
