"""What f and g do besides computing: refs that they close over, and collectives."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

from . import program

_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")


def trace(fn: Any, name: str, leaves: Sequence[Array]) -> tuple[core.Jaxpr, list[Array]]:
    """As `program.trace`, with the present value of each ref in place of the ref."""
    jaxpr, numbers = program.trace(fn, *leaves)
    _refuse_collectives(jaxpr, name, len(leaves))
    refs = {a for a in program.binders(jaxpr) if isinstance(a.aval, jax.ref.AbstractRef)}
    if not refs:
        return jaxpr, numbers
    # All that does not depend on x runs now, which reads the refs.
    of_x = set(jaxpr.invars[-len(leaves) :])
    early: list[core.JaxprEqn] = []
    late: list[core.JaxprEqn] = []
    for eqn in jaxpr.eqns:
        inputs = {a for a in eqn.invars if isinstance(a, core.Var)}
        if inputs & refs and (inputs & of_x or eqn.primitive.name in ("swap", "addupdate")):
            raise TypeError(
                f"{name} writes to a ref that it closes over, or hands it to a call that takes x. "
                "Read the ref before the solve, as in data = ref[...], and use that array."
            )
        inside = inputs & of_x or eqn.primitive.name == "new_ref"
        (late if inside else early).append(eqn)
        of_x.update(eqn.outvars if inside else ())
    known = dict(zip(program.binders(jaxpr), numbers, strict=False))
    program.evaluate(early, known)

    def rest(*x: Array) -> Array:
        values = known | dict(zip(jaxpr.invars[-len(x) :], x, strict=True))
        return program.read(program.evaluate(late, values), jaxpr.outvars[0])

    return program.trace(rest, *leaves)


def _refuse_collectives(jaxpr: core.Jaxpr, name: str, count: int) -> None:
    """Each lane or device solves a problem of its own, in its own number of steps."""
    varying = set(jaxpr.invars[-count:])
    devices = set(jax.sharding.get_abstract_mesh().manual_axes)
    for eqn in jaxpr.eqns:
        if of_x := any(isinstance(a, core.Var) and a in varying for a in eqn.invars):
            varying.update(eqn.outvars)
        for collective, axis in _collectives(eqn):
            if of_x or axis in devices:
                raise TypeError(
                    f"{name} calls {collective} over the axis {axis!r}, but each lane or device "
                    "solves its own problem. To spread one problem over devices, shard x0 or the "
                    "data with jax.device_put, call minimize outside shard_map, and use jnp.sum."
                )


def _collectives(eqn: core.JaxprEqn) -> Iterator[tuple[str, Any]]:
    """Each with an axis that is bound outside the equation."""
    if eqn.primitive.name.startswith(_COLLECTIVES):
        axes = eqn.params.get("axes", eqn.params.get("axis_name"))
        for axis in axes if isinstance(axes, tuple) else (axes,):
            if not isinstance(axis, int):
                yield eqn.primitive.name, axis
    own = eqn.params.get("manual_axes", eqn.params.get("newly_manual_axes", ()))
    for jaxpr in core.jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from (found for found in _collectives(inner) if found[1] not in own)
