"""Everything about a problem except its functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import vec as v
from .._arrays.control import unhoisted
from .._arrays.precision import Precision
from .._arrays.vec import Vec
from .._tracing.structure import Structure
from .box import Box, Sizes
from .point import Point
from .rows import OneRow, SeveralRows

# A violation this many times the scale of its row is rejected, whatever f does.
_UNFORESEEN = 30.0

# From x to ((grad, jac), (f, g)). Given weights for several rows too, jac is that of their sum.
Slopes = Callable[..., tuple[tuple[Vec, Vec], tuple[Array, Array]]]


def one_number(jac: Vec) -> Vec:
    """For each block of a Jacobian that is uniform."""
    return Vec(tuple(jnp.max(block, initial=-jnp.inf) for block in jac.blocks))


class Piece(NamedTuple):
    """What a step must know of the kinks."""

    on: Vec  # the variables that are on one
    reach: Box  # how far it may go
    grad: Vec  # on the other side of those kinks
    jac: Vec


class Warm(NamedTuple):
    """What an earlier solution adds to its x."""

    solved: Array  # if not, its multipliers say nothing, and are zero here
    mu: Array
    secants: tuple[Array, ...] | None


class Problem(NamedTuple):
    box: Box
    sizes: Sizes
    rows: OneRow | SeveralRows
    start: Vec
    structure: Structure
    # Where f or g has kinks, each is a bound of the box while its variable is on it.
    on_kink: Array | bool = False  # some variable is
    piece: Piece | None = None
    forms_columns: bool = False  # see `_solvers.sqp.working_set`. x is then one flat block
    # Data that were rounded to a coarser type may make rows conflict, by this part of their scales.
    rounding: float = 0.0
    # How much of a relative change in x the KKT residual allows for. Below 1, so that a badly
    # conditioned problem is still solved to about the tolerance in x.
    curvature_weight: float = 0.01
    warm: Warm | None = None
    terms: Callable[[Vec], Array] | None = None  # see `_tracing.terms`

    @classmethod
    def of(cls, box: Box, start: Vec, equality: Any, structure: Structure) -> "Problem":
        """`equality` is a bool for one row, and holds one for each of several."""
        rows = SeveralRows(np.array(equality)) if np.ndim(equality) else OneRow(equality)
        return cls(box, Sizes(box.lower, start), rows, start, structure)

    @property
    def precision(self) -> Precision:
        return Precision.of(self.start.dtype)

    @property
    def reach(self) -> Box:
        """What a step must stay in."""
        return self.box if self.piece is None else self.piece.reach

    def near(self, x: Vec) -> "Problem":
        return self._replace(sizes=self.sizes.near(x))

    def unhoisted(self, true: Array) -> "Problem":
        box, sizes = unhoisted(true, (self.box, self.sizes))
        return self._replace(box=box, sizes=sizes)

    def where_evaluated(self, x: Vec) -> Vec:
        """A slope exactly on a bound is whatever a `where` defines it to be."""
        return self.reach.just_inside(x) if self.structure.piecewise else x

    def point(self, x: Vec, f: Array, g: Array, grad: Vec, jac: Vec) -> Point:
        """Record an evaluation, dropping infinities that cannot affect the answer."""
        jac = one_number(jac) if self.structure.uniform else jac
        grad, jac = self.box.significant(x, grad), jac.without(self.box.fixed)
        return self.rows.point(self.sizes, x, f, g, grad, jac)

    def blank_rows(self) -> Array:
        """A zero for each row."""
        return jnp.zeros(np.shape(self.rows.equality), self.start.dtype)

    def first_mu(self, guess: Array) -> Array:
        return guess if self.warm is None else jnp.where(self.warm.solved, self.warm.mu, guess)

    @property
    def is_warm(self) -> Array | bool:
        return self.warm is not None and self.warm.solved

    def blank_point(self) -> Point:
        """Zeros, in the form of a point."""
        zero, zeros = jnp.zeros((), self.start.dtype), v.full_like(self.start, 0)
        return self.point(zeros, zero, self.blank_rows(), zeros, self.rows.zeros(zeros))

    def row_scale(self, point: Point) -> Array:
        return self.rows.row_scale(self.sizes, point)

    def unforeseen(self, g: Array, row_scale: Array) -> Array:
        """The rows that are violated by far more than their scales where the step began."""
        return (self.rows.violation(g) > _UNFORESEEN * row_scale) & (row_scale > 0)

    def foresaw(self, trial: Point, row_scale: Array) -> Array:
        return ~self.unforeseen(trial.g, row_scale).any()

    def cost_size(self, point: Point, mu: Array) -> Vec:
        return self.rows.cost_size(self.box, self.sizes, point, mu)

    def slope_size(self, point: Point, mu: Array) -> Vec:
        """The larger of the two terms in the Lagrangian's slope."""
        return v.maximum(abs(point.grad), self.cost_size(point, mu))

    def equal_share(self, pooled: Point) -> Array:
        """Of the resource of one row, which may stand for several."""
        amount = self.sizes.amount(pooled.x)
        if self.structure.linear:
            return OneRow(False).row_scale(self.sizes, pooled) / float(amount.size)
        # A geometric mean, since one variable beside a pole can hold any amount.
        held = abs(pooled.jac) * amount
        known = (amount > self.box.margin(self.box.lower)) & (held > 0) & (held < jnp.inf)
        log = v.where(known, v.inverse_box_cox(v.full_like(held, 1), held - 1, held), 0)
        each = jnp.exp(log.sum() / v.count(known, amount.dtype))
        spare = jnp.abs(pooled.g) / float(amount.size)
        return jnp.where((pooled.g > 0) & (each > 0), each, jnp.fmax(each, spare))

    def typical(self, point: Point) -> Vec:
        """A positive length for each variable: its amount, or if it is empty an equal share."""
        amount = self.sizes.amount(point.x)
        return v.where(amount > self.box.margin(self.box.lower), amount, self.share(point))

    def share(self, point: Point) -> Vec:
        """How much of each variable an equal share of the resource would buy; positive."""
        box, point = self.box, self.rows.pooled(point)
        share = self.equal_share(point) / abs(point.jac)
        # A slope that is zero on a bound is only tiny just inside it.
        most = self.precision.negligible**-0.5 if self.structure.piecewise else jnp.inf
        share = v.minimum(v.where((share < most) & (share > 0), share, 1), box.upper - box.lower)
        return v.where(box.fixed, 1, share)
