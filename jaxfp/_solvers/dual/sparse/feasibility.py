"""The least violation of sparse linearised rows within the bounds, which shows if they conflict.

Nesterov's projected gradients lower the sum of the squared violations. What is left of them is the
weight of each row in Farkas's proof.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._arrays import vec as v
from ...._arrays.control import loop
from ...._arrays.linear_operator import LinearOperator
from ...._arrays.vec import Vec
from ...._nlp import Point, Problem

# The weights are tested after each round of so many steps.
_STEPS, _ROUNDS = 40, 50
# A round that leaves this part of the squared violation shows that it will not vanish.
_LASTING = 0.8


class _Iterate(NamedTuple):
    move: Vec
    ahead: Vec  # where the next gradient is taken
    momentum: Array  # steps since the last restart
    steps: Array


class _Round(NamedTuple):
    iterate: _Iterate
    weights: Array
    violation: Array
    proven: Array
    done: Array


class Test(NamedTuple):
    problem: Problem
    point: Point
    proves: Callable[[Array], Array]  # whether weights for the rows prove a conflict
    total: Callable[[Vec], Vec]  # of the parts of a move; see `split`

    def conflict(self, move: Vec, active: Array) -> tuple[Array, Array]:
        """From a move that nearly meets the rows: the weights, and whether they are a proof."""
        problem, point, proves, total = self
        box, jac, move = problem.box, point.jac, total(move)
        assert isinstance(jac, LinearOperator)
        length = v.where(box.fixed, 0, problem.typical(point) + abs(move))
        unit = 1 / jac.diagonal(length * length)
        unit = jnp.where(unit < jnp.inf, unit, problem.row_scale(point) ** -2)
        # By Gershgorin's theorem, steps of this size are never too long.
        rate = (length / abs(jac).rmv(unit * jac.abs_mv(length))).or_zero()

        def weights(move: Vec) -> Array:
            g = point.g + jac.mv(move)
            return unit * jnp.where(problem.rows.equality, g, jnp.maximum(g, 0))

        def lowered(s: _Iterate) -> _Iterate:
            slope = jac.rmv(weights(s.ahead))
            move = v.clip(s.ahead - rate * slope, box.lower - point.x, box.upper - point.x)
            k = jnp.where(v.dot(slope, move - s.move) > 0, 0, s.momentum + 1)
            return _Iterate(move, move + (move - s.move) * (k / (k + 3)), k, s.steps + 1)

        def tested(r: _Round) -> _Round:
            last = r.iterate.steps + _STEPS
            s = loop(lambda s: ~r.done & (s.steps < last), lowered, r.iterate, active)
            w = weights(s.move)
            violation, proven = (w / unit * w).sum(), proves(w)
            # Rows that can hold would take long to get there, and show it sooner by progress.
            vanishing = (violation <= _LASTING * r.violation) & (s.steps > 3 * _STEPS)
            # A proof may come while rows that are not at fault still have some weight.
            resting = violation >= r.violation * (1 - problem.precision.noise)
            ended = jnp.where(proven, resting, vanishing | ~(violation > 0))
            return _Round(s, w, violation, proven, ended | (s.steps >= _STEPS * _ROUNDS))

        zero, no = jnp.zeros_like(point.f), jnp.asarray(False)
        start = _Round(
            _Iterate(move, move, zero, jnp.int32(0)), point.g, zero + jnp.inf, no, ~active
        )
        end = loop(lambda r: ~r.done, tested, start, active)
        return end.weights, end.proven
