"""Drop each `stop_gradient` on x from a program of gradients.

It has shaped those gradients already, and would only falsify their derivatives. One on the data
alone stays, since it is there to keep those data out of the derivatives of the answer.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.extend import core

from . import program

T = TypeVar("T")


def unstopped(gradients: Callable[..., T], *x: Array) -> T:
    """`gradients(*x)`."""
    closed, shapes = jax.make_jaxpr(lambda *x: gradients(*x), return_shape=True)(*x)
    jaxpr = program.bare(closed.jaxpr)
    jaxpr = _without_stops(jaxpr, [False] * len(closed.consts) + [True] * len(x))
    results = program.run(jaxpr, closed.consts, x)
    return cast(T, jax.tree.unflatten(jax.tree.structure(shapes), results))


def _is_stop(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name == "stop_gradient"


def _without_stops(traced: Any, of_x: Sequence[bool]) -> Any:
    """`of_x` is said of the last inputs. The result is open or closed, as `traced` is."""
    jaxpr = getattr(traced, "jaxpr", traced)
    if not any(map(_is_stop, program.equations(jaxpr))):
        return traced
    varying = {a for a, flag in zip(program.binders(jaxpr)[::-1], of_x[::-1], strict=False) if flag}
    eqns = []
    for eqn in jaxpr.eqns:
        flags = [isinstance(a, core.Var) and a in varying for a in eqn.invars]
        if any(flags):
            varying.update(eqn.outvars)
            eqn = _passed(eqn, flags)
        eqns.append(eqn)
    new = jaxpr.replace(eqns=eqns)
    return new if jaxpr is traced else core.ClosedJaxpr(new, traced.consts)


def _passed(eqn: core.JaxprEqn, of_x: list[bool]) -> core.JaxprEqn:
    if _is_stop(eqn):
        return eqn.replace(primitive=core.primitives.copy_p)
    if eqn.primitive.name not in ("jit", "remat2", "closed_call", "scan", "cond", "while"):
        return eqn  # a custom rule, say, never differentiates its body
    # In a loop, x may reach any input in the end.
    flags = [True] * len(of_x) if eqn.primitive.name in ("scan", "while") else of_x

    def inside(value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return _without_stops(value, flags)
        return tuple(map(inside, value)) if type(value) is tuple else value

    return eqn.replace(params={name: inside(a) for name, a in eqn.params.items()})
