"""g's Jacobian as products alone, from the program that gives the gradient of w . g.

That program is linear in w. Its transpose gives the other product; and with the magnitude or the
square of each coefficient, it gives the scales of the rows and the diagonal that preconditions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .._arrays import vec as v
from .._arrays.control import like
from .._arrays.linear_operator import LinearOperator, Pair
from .._arrays.random import random_signs
from .._arrays.vec import Vec
from . import program
from .incidence import REARRANGING

# Each result of these is a sum of entries of one operand, times entries of the others.
_SUMS_OF_PRODUCTS = frozenset(REARRANGING).union(
    """add add_any bcoo_dot_general bcsr_dot_general conv_general_dilated convert_element_type copy
    cumsum div dot_general dynamic_slice dynamic_update_slice gather mul name neg pvary reduce_sum
    reduce_window_sum reshard scatter scatter-add select_n sharding_constraint sub""".split()
)
# The places of the factors, among the operands of a product.
_PRODUCTS = {"dot_general": (0, 1), "bcoo_dot_general": (0,), "bcsr_dot_general": (0,)}
# Through any other operation, such as a scan, so many random products estimate the magnitudes.
_PROBES = 4


def depending_on(jaxpr: core.Jaxpr, var: core.Var) -> tuple[list[Any], list[Any]]:
    """The equations that do not depend on a variable, and those that do."""
    parts: tuple[list[Any], list[Any]] = [], []
    reached = {var}
    for eqn in jaxpr.eqns:
        depends = any(isinstance(a, core.Var) and a in reached for a in eqn.invars)
        reached.update(eqn.outvars if depends else ())
        parts[depends].append(eqn)
    return parts


def jacobian(pull: Callable[[Array], Vec], x: Vec, g: Array) -> LinearOperator:
    """`pull` multiplies by the transpose. A slope that is not finite spoils only its own column."""
    g = like(x.blocks[0], g)
    linear, huge = _Linear.of(pull, g), float(jnp.finfo(g.dtype).max) ** 0.5
    total = linear.pull(jnp.ones_like(g))
    finite = linear.mapped(lambda a: jnp.nan_to_num(a, nan=1, posinf=huge, neginf=-huge))
    return _products(finite, x, g) * v.where(v.isfinite(total), v.full_like(x, 1), abs(total))


def curvatures(pull: Callable[[Array], Vec], x: Vec, g: Array) -> LinearOperator:
    """Higher derivatives of each row in each variable, with zero for any that is not finite."""
    g = like(x.blocks[0], g)
    linear = _Linear.of(pull, g).mapped(functools.partial(jnp.nan_to_num, posinf=0, neginf=0))
    return _products(linear, x, g)


class _Linear(NamedTuple):
    """A linear map of the rows' weights. Its coefficients are computed once, beforehand."""

    weights: core.Var
    eqns: list[core.JaxprEqn]
    results: Sequence[Any]
    coefficients: dict[Any, Any]

    @classmethod
    def of(cls, pull: Callable[[Array], Vec], g: Array) -> "_Linear":
        jaxpr, numbers = program.trace(program.inlined(lambda w: pull(w).blocks), g)
        constant, eqns = depending_on(jaxpr, jaxpr.invars[-1])
        known = program.evaluate(constant, dict(zip(program.binders(jaxpr), numbers, strict=False)))
        used = {a for eqn in eqns for a in eqn.invars if isinstance(a, core.Var)}
        used.update(a for a in jaxpr.outvars if isinstance(a, core.Var))
        coefficients = {a: value for a, value in known.items() if a in used}
        return cls(jaxpr.invars[-1], eqns, jaxpr.outvars, coefficients)

    def pull(self, weights: Array, apply: Callable[..., Any] = program.bind) -> Vec:
        known = program.evaluate(self.eqns, self.coefficients | {self.weights: weights}, apply)
        return Vec(tuple(jnp.asarray(program.read(known, a)) for a in self.results))

    def mapped(self, fn: Callable[[Any], Any]) -> "_Linear":
        """With a function of each real coefficient in its place."""
        items = self.coefficients.items()
        return self._replace(coefficients={a: fn(b) if _is_real(a) else b for a, b in items})

    def powered(self, power: Callable[[Any], Any]) -> Callable[[Array], Vec]:
        """With a power of the magnitude of each factor, and no subtraction."""

        def apply(eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
            pairs = zip(eqn.invars, inputs, strict=True)
            inputs = [
                power(b) if isinstance(a, core.Literal) and _is_real(a) else b for a, b in pairs
            ]
            if eqn.primitive.name in _PRODUCTS:  # which take a matrix of integers as it is
                k = _PRODUCTS[eqn.primitive.name]
                inputs = [
                    b
                    if i not in k or _is_real(a)
                    else power(jnp.asarray(b, eqn.outvars[0].aval.dtype))  # type: ignore[attr-defined]
                    for i, (a, b) in enumerate(zip(eqn.invars, inputs, strict=True))
                ]
            if eqn.primitive.name in ("neg", "sub"):
                return [functools.reduce(lax.add, inputs)]
            return program.bind(eqn, inputs)

        return functools.partial(self.mapped(power).pull, apply=apply)


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))


def _products(linear: _Linear, x: Vec, g: Array) -> LinearOperator:
    signed = _pair(linear.pull, g)
    if all(eqn.primitive.name in _SUMS_OF_PRODUCTS for eqn in linear.eqns):
        powers = _pair(linear.powered(abs), g), _pair(linear.powered(lambda a: a * a), g)
        return LinearOperator.of(x, g, signed, *powers)
    return LinearOperator.of(x, g, signed, *_estimated(signed))


def _pair(pull: Callable[[Array], Vec], g: Array) -> Pair:
    """Each is jitted, and so traced once however often it is used."""

    @jax.jit
    def mv(a: Vec) -> Array:
        a = v.lift(functools.partial(like, g))(a)
        # XLA would take seconds to fold a scatter of constants.
        return jax.linear_transpose(pull, g)(lax.optimization_barrier(a))[0]

    return Pair(mv, jax.jit(lambda weights: pull(lax.optimization_barrier(like(g, weights)))))


def _estimated(signed: Pair) -> tuple[Pair, Pair]:
    """Norms by Hutchinson's method. They are less than sums of magnitudes, and so excuse less."""

    def mean_square(product: Callable[[Vec], Vec], a: Vec) -> Vec:
        # Unequal lengths, since two equal terms would cancel in all the probes now and then.
        def probe(k: Array) -> Vec:
            return product(a * (random_signs(a, k) * 0.96 + random_signs(a, k + _PROBES) * 0.28))

        probes = jax.vmap(probe)(jnp.arange(_PROBES))
        return v.lift(lambda b: jnp.mean(b * b, 0))(probes)

    def mv(a: Vec) -> Array:
        return mean_square(lambda u: Vec((signed.mv(u),)), a).blocks[0]

    def rmv(weights: Array) -> Vec:
        return mean_square(lambda u: signed.rmv(u.blocks[0]), Vec((weights,)))

    absolute = Pair(lambda a: jnp.sqrt(mv(a)), lambda weights: v.sqrt(rmv(weights)))
    return absolute, Pair(lambda a: mv(v.sqrt(a)), lambda weights: rmv(jnp.sqrt(weights)))
