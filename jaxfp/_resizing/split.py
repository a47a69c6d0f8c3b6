"""A model with each move split in two, as linear programs split an absolute value.

The first part has the slopes on one side of a variable's kink, and the second those on the other.
Where the kink is convex, only one of them moves. Each is a block of the same vector, so the
searches for the multipliers need not know.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays import vec as v
from .._arrays.linear_operator import LinearOperator, Pair
from .._arrays.vec import Vec
from .._nlp import Curvature, Problem
from .formula import Model, MoveLimits
from .multiplier import Allocation


class Whole:
    """Without kinks, a move has one part."""

    def model(self, model: Model) -> Model:
        return model

    def each(self, tree: Any) -> Any:
        """The same vectors for each part."""
        return tree

    def total(self, move: Vec) -> Vec:
        return move

    def solved(self, model: Model, solve: Callable[[Model], Allocation]) -> Allocation:
        plan = solve(self.model(model))
        return plan._replace(move=self.total(plan.move))


class Split(Whole):
    def __init__(self, problem: Problem, x: Vec) -> None:
        assert problem.piece is not None
        self._x, self._box, self._piece = x, problem.box, problem.piece

    def model(self, model: Model) -> Model:
        x, piece, down, up = self._x, self._piece, model.limits.down, model.limits.up
        own = MoveLimits(v.maximum(down, self._box.lower - x), v.minimum(up, self._box.upper - x))
        other = MoveLimits(
            v.where(piece.reach.lower < self._box.lower, down, 0),
            v.where(piece.reach.upper > self._box.upper, up, 0),
        )
        of_f, of_g, shape = model.curvature
        return model._replace(
            grad=joined(model.grad, piece.grad),
            jac=joined(model.jac, piece.jac),
            curvature=Curvature(self.each(of_f), of_g and joined(of_g, of_g), self.each(shape)),
            limits=MoveLimits(*map(joined, own, other)),
            idle=model.idle and joined(model.idle, v.full_like(x, 0)),
            length=self.each(model.length),
        )

    def each(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: joined(a, a), tree, is_leaf=lambda a: isinstance(a, Vec))

    def total(self, move: Vec) -> Vec:
        first, second = _parts(move)
        return first + second


def of(problem: Problem, x: Vec) -> Whole:
    return Whole() if problem.piece is None else Split(problem, x)


def _parts(a: Vec) -> tuple[Vec, Vec]:
    half = len(a.blocks) // 2
    return Vec(a.blocks[:half]), Vec(a.blocks[half:])


@functools.singledispatch
def joined(a: Vec, b: Vec) -> Vec:
    return type(a)(a.blocks + b.blocks)


@joined.register(LinearOperator)
def _by_products(a: Vec, b: Vec) -> Vec:
    assert isinstance(a, LinearOperator) and isinstance(b, LinearOperator)

    def pair(mv: Callable[..., Any], rmv: Callable[..., Vec]) -> Pair:
        return Pair(
            lambda u: jnp.add(*map(mv, (a, b), _parts(u))), lambda w: joined(rmv(a, w), rmv(b, w))
        )

    return LinearOperator.of(
        Vec(a.blocks + b.blocks),
        a.rows,
        pair(LinearOperator.mv, LinearOperator.rmv),
        pair(LinearOperator.abs_mv, lambda c, w: abs(c).rmv(w)),
        pair(LinearOperator.diagonal, LinearOperator.column_squares),
    )
