"""Read a matrix as it is stored. XLA would copy it for `A.T @ x`, `-A @ x` or `2 * A @ x`.

The copy costs as much as ten products, and a transpose is made again at every iteration.
"""

from typing import Any

from jax.extend import core


def uncopied(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """With each product stated on the matrix itself, and its sign and factors applied after."""
    sources: dict[Any, core.JaxprEqn] = {}
    eqns: list[core.JaxprEqn] = []
    for eqn in jaxpr.eqns:
        if _is_copy(eqn):
            sources[eqn.outvars[0]] = eqn
        eqns += _product(eqn, sources) if eqn.primitive.name == "dot_general" else [eqn]
    return jaxpr.replace(eqns=eqns) if sources else jaxpr


def _is_copy(eqn: core.JaxprEqn) -> bool:
    name, ranks = eqn.primitive.name, [getattr(a.aval, "ndim", None) for a in eqn.invars]
    if name == "transpose":
        return tuple(eqn.params["permutation"]) == (1, 0)
    return (name, ranks) in (("neg", [2]), ("mul", [0, 2]), ("mul", [2, 0]), ("div", [2, 0]))


def _product(eqn: core.JaxprEqn, sources: dict[Any, core.JaxprEqn]) -> list[core.JaxprEqn]:
    summed, batch = eqn.params["dimension_numbers"]
    result: Any = eqn.outvars[0].aval
    for k, atom in enumerate(eqn.invars):
        # With one axis summed over, the other keeps its place in the result.
        if isinstance(atom, core.Literal) or atom not in sources or len(summed[k]) != 1:
            continue
        source: Any = sources[atom]
        matrix = next(a for a in source.invars if a.aval.ndim)
        direct = eqn.replace(invars=[matrix if i == k else a for i, a in enumerate(eqn.invars)])
        if source.primitive.name == "transpose":
            axes = _swapped(summed, k), _swapped(batch, k)
            return _product(
                direct.replace(params=eqn.params | {"dimension_numbers": axes}), sources
            )
        alike = all(a.aval.dtype == result.dtype for a in source.invars)
        if alike and result.size < matrix.aval.size:
            unscaled = core.Var(result)
            inputs = [unscaled if a is matrix else a for a in source.invars]
            scaling = source.replace(invars=inputs, outvars=eqn.outvars)
            return [*_product(direct.replace(outvars=[unscaled]), sources), scaling]
    return [eqn]


def _swapped(axes: Any, operand: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(1 - a if k == operand else a for a in each) for k, each in enumerate(axes))
