"""f and g with their first and second derivatives, on flat arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.vec import Vec
from ..._nlp import Problem, Slopes
from .algebra import Algebra, Hessian, Jacobian, Product, Values


class Derivatives(NamedTuple):
    values: Values
    jacobian: Jacobian
    hessian: Hessian
    product: Product  # with the Hessian
    terms: Array  # see `Problem`


class Evaluator:
    """Forms the matrices that are constant only once."""

    def __init__(self, problem: Problem, algebra: Algebra, slopes: Slopes) -> None:
        self.algebra, self._slopes, self._terms = algebra, slopes, problem.terms
        x, y, structure = problem.start.blocks[0], problem.blank_rows(), problem.structure
        self._jacobian = algebra.jacobian(self.values, x, y) if structure.linear else None
        self.hessian = None  # unless it is constant
        if structure.linear and structure.quadratic:
            self.hessian = algebra.hessian(self._linearised(x, y)[1], x)

    def values(self, x: Array, y: Array) -> Values:
        (grad, weighted), (f, g) = self._slopes(Vec((x,)), y)
        return Values(f, g, grad.blocks[0], weighted.blocks[0])

    def jacobian(self, x: Array, y: Array) -> Jacobian:
        return self._jacobian or self.algebra.jacobian(self.values, x, y)

    def at(self, x: Array, y: Array) -> Derivatives:
        values, product = self._linearised(x, y)
        hessian = self.hessian or self.algebra.hessian(product, x)
        terms = jnp.zeros_like(y) if self._terms is None else self._terms(Vec((x,)))
        return Derivatives(values, self.jacobian(x, y), hessian, product, terms)

    def _linearised(self, x: Array, y: Array) -> tuple[Values, Product]:
        def slope(x: Array) -> tuple[Array, Values]:
            values = self.values(x, y)
            return values.grad + values.weighted, values

        _, product, values = jax.linearize(slope, x, has_aux=True)
        return values, product
