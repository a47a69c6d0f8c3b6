"""What the default method does differently for one row and for several."""

import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._nlp import OneRow, Point, Problem
from ..._resizing import elastic, split
from ..._resizing.formula import Model, mean_return
from ..._resizing.multiplier import Allocation
from . import coupling, working_set
from .coupling import Coupling, Result
from .merit import Merit
from .source import Review


class One:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def first_guess(self, point: Point, scale: Array) -> Array:
        return scale

    def usual(self, merit: Merit, scale: Array) -> Array:
        """The step's multiplier. That of a row out of reach is infinite, and so of no use."""
        return jnp.where(merit.infeasible, scale, merit.mu)

    def restoring(self, merit: Merit) -> Array:
        """Whether the step minimised a penalty function."""
        return jnp.asarray(False)

    def restoration(self, merit: Merit, scale: Array, f: Array, g: Array) -> Array:
        """What judges a step that could not meet the constraints."""
        return self.problem.rows.violation(g)

    def rounding(self, merit: Merit) -> Array:
        """Of the function that judges a step."""
        return jnp.where(merit.infeasible, merit.g_noise(self.problem), merit.noise(self.problem))

    def harm(self, merit: Merit, scale: Array, trial: Point, unforeseen: Array) -> Vec:
        """The slope, at a rejected trial, of the function that rejected it."""
        on_g = merit.infeasible | unforeseen
        weights = jnp.where(on_g, jnp.sign(trial.g), merit.mu)
        return trial.jac.rmv(weights) + v.where(on_g, 0, trial.grad)

    def scale(self, merit: Merit, old: Array, point: Point, weight: Vec, first: Array) -> Array:
        """The mean return, with the sign of mu."""
        scale = mean_return(point.grad, point.jac, weight, jnp.where(first, 1, old))
        if not self.problem.rows.equality:
            return scale
        sign = jnp.where(merit.mu == 0, old, merit.mu)
        sign = jnp.where(first, -(point.grad * v.sign(point.jac) * weight).sum(), sign)
        return jnp.where(sign < 0, -scale, scale)

    def step(
        self, model: Model, coupled: Coupling | None, merit: Merit, review: Review, active: Array
    ) -> tuple[Allocation, Result | None, Array]:
        """Also returns the scale of g."""
        model, guess, row_scale = self.subproblem(model, merit, review)
        search = self.problem.rows.equality, guess, review.scale, row_scale, active
        if coupled is None:
            return elastic.allocate(model, *search), None, row_scale
        parts = split.of(self.problem, review.point.x)
        solve = working_set.solve if self.problem.forms_columns else coupling.solve
        result = _whole(parts, solve(parts.model(model), _split(parts, coupled), *search))
        return result.allocation, result, row_scale

    def subproblem(self, model: Model, merit: Merit, review: Review) -> tuple[Model, Array, Array]:
        """The model to solve, a guess at its multipliers, and the scale of g."""
        relax = not self.problem.structure.linear
        return model._replace(relax=relax), review.mu, self.problem.row_scale(review.point)


class Several(One):
    def first_guess(self, point: Point, scale: Array) -> Array:
        return elastic.first_guess(self.problem, point, scale)

    def usual(self, merit: Merit, scale: Array) -> Array:
        return merit.mu

    def restoring(self, merit: Merit) -> Array:
        return merit.infeasible

    def restoration(self, merit: Merit, scale: Array, f: Array, g: Array) -> Array:
        rows = self.problem.rows
        weight = elastic.penalty(merit.recent_g[-1], rows.equality, jnp.abs(scale), merit.row_scale)
        return f + weight * rows.total_violation(g, merit.row_scale) ** 2 / 2

    def rounding(self, merit: Merit) -> Array:
        return merit.noise(self.problem)

    def harm(self, merit: Merit, scale: Array, trial: Point, unforeseen: Array) -> Vec:
        size = jnp.abs(scale) * self.problem.rows.violation(trial.g) / merit.row_scale
        weights = jnp.where(unforeseen, jnp.sign(trial.g) * size, merit.mu)
        return trial.jac.rmv(weights) + v.where(unforeseen, 0, trial.grad)

    def scale(self, merit: Merit, old: Array, point: Point, weight: Vec, first: Array) -> Array:
        row_scale = self.problem.row_scale(point)
        scale = mean_return(point.grad, point.jac, weight, jnp.where(first, 1 / row_scale, old))
        return elastic.restrained(
            scale, row_scale, old, merit.row_scale, merit.infeasible & ~first
        )[0]

    def subproblem(self, model: Model, merit: Merit, review: Review) -> tuple[Model, Array, Array]:
        problem, point = self.problem, review.point
        stale = elastic.is_stale(problem, point, review.mu) & ~review.restoring
        guess = jnp.where(stale, self.first_guess(point, review.scale), review.mu)
        return model._replace(length=review.length), guess, problem.row_scale(point)


def _split(parts: split.Whole, coupled: Coupling) -> Coupling:
    return coupled._replace(
        hessian=lambda d: parts.each(coupled.hessian(parts.total(d))),
        diagonal=parts.each(coupled.diagonal),
        reach=parts.each(coupled.reach),
    )


def _whole(parts: split.Whole, result: Result) -> Result:
    plan = result.allocation
    return result._replace(allocation=plan._replace(move=parts.total(plan.move)))


def of(problem: Problem) -> One:
    return One(problem) if isinstance(problem.rows, OneRow) else Several(problem)
