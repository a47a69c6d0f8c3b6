"""Belegundu's fixed-point method: Eq. 9, 10, 11a and 11b, with the steps of section 3.3."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import vec as v
from ..._arrays.control import select
from ..._arrays.vec import Vec
from ..._nlp import Point, Problem
from ..._solution import RUNNING, Status
from ..general.method import Step, require
from .multiplicative import Band, Multiplicative, assumptions_hold, status_of

# The paper's g_max: how near to a bound, relatively, a variable joins the active set.
_BAND = 1e-3


@dataclasses.dataclass(frozen=True)
class PaperStop:
    """The paper's stopping rule, which ends a solve with `Status.SMALL_CHANGE`.

    It asks for |f - previous f| <= rtol |previous f| + atol and g <= gmax, `times`
    iterations running. That does not show optimality.
    """

    rtol: float = 1e-4
    atol: float = 0.0
    gmax: float = 1e-3
    times: int = 5

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "gmax"):
            require(self, name, 0, jnp.inf, closed=True)
        require(self, "times", 1, jnp.inf, closed=True)


class Progress(NamedTuple):
    bands: Band
    previous_f: Array
    quiet: Array  # iterations running that met the stopping rule


class _FixedPoint(Multiplicative):
    move: float
    stop: PaperStop | None

    @abc.abstractmethod
    def _damp(self, x: Vec, y: Vec) -> Vec:
        """Eq. 11: the new size, from the current size x and the resized y."""

    def __post_init__(self) -> None:
        require(self, "move", 0, jnp.inf)
        if not isinstance(self.stop, PaperStop | None):
            raise TypeError(f"stop must be a jaxfp.PaperStop or None; got {self.stop!r}.")

    def init(self, problem: Problem) -> Progress:
        unknown = jnp.array(jnp.nan, problem.start.dtype)
        return Progress(Band.around(problem, _BAND), unknown, jnp.int32(0))

    def _resize(self, problem: Problem, point: Point, state: Progress, active: Array) -> Step:
        # Section 3.4: a variable whose growth frees resource is replaced by its reciprocal.
        flip = point.jac < 0

        def working(x: Vec) -> Vec:
            return v.where(flip, 1 / x, x)

        x = working(point.x)
        stretch = v.where(flip, -point.x * point.x, 1)
        descent, c = v.maximum(-point.grad * stretch, 0), point.jac * stretch
        floor = v.maximum(problem.box.lower, 0)
        lower = v.where(flip, 1 / problem.box.upper, floor)
        upper = v.where(flip, 1 / floor, problem.box.upper)

        free = _free(point.g, x, descent, c, lower, upper)
        x = v.where(free & (x <= 0), state.bands.lower, x)  # a share of nothing stays nothing
        worth = v.where(free, x * descent, 0)
        shares = select(
            worth.sum() > 0, worth / worth.sum(), _fractions(v.where(free, c * x, 0))
        )  # Eq. 9
        available = v.where(free, c * working(point.x), 0).sum() - point.g
        y = v.clip(shares * available / c, lower, upper)  # Eq. 10
        resized = v.clip(self._damp(x, y), x * (1 - self.move), x * (1 + self.move))
        resized = v.where(free, working(v.clip(resized, lower, upper)), point.x)
        resized, bands = state.bands.capture(problem, point.x, resized)

        status, quiet = status_of(point, assumptions_hold(problem, point)), state.quiet
        if self.stop is not None:
            small = (
                jnp.abs(point.f - state.previous_f)
                <= self.stop.rtol * jnp.abs(state.previous_f) + self.stop.atol
            )
            quiet = jnp.where(
                small & (problem.rows.violation(point.g) <= self.stop.gmax), quiet + 1, 0
            )
            status = jnp.where(
                (status == RUNNING) & (quiet >= self.stop.times), Status.SMALL_CHANGE, status
            )
        return Step(
            select(status == RUNNING, resized, point.x), Progress(bands, point.f, quiet), status
        )


def _fractions(amounts: Vec) -> Vec:
    return amounts / amounts.sum()


def _free(g: Array, x: Vec, descent: Vec, c: Vec, lower: Vec, upper: Vec) -> Vec:
    """The variables off their bounds, and those that Eq. 6 releases from them."""
    low, high = (
        x <= lower * (1 + 4 * jnp.finfo(x.dtype).eps),
        x >= upper * (1 - 4 * jnp.finfo(x.dtype).eps),
    )
    inside, r = ~low & ~high, descent / c
    available = v.where(inside, c * x, 0).sum() - g
    mu = jnp.where(available > 0, v.where(inside, x * descent, 0).sum() / available, jnp.inf)
    # At a vertex there is no mu; the best idle return and the worst paid one bracket it.
    best, worst = v.where(low & ~high, r, 0).max(), v.where(high & ~low, r, jnp.inf).min()
    mu = jnp.where(~inside.any() & (best > worst), (best + worst) / 2, mu)
    return inside | (low & ~high & (r > mu)) | (high & ~low & (r < mu))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Averaged(_FixedPoint):
    """The paper's Eq. 11a: x <- w y + (1 - w) x, where y is x's share of the resource.

    Args:
        w: The damping, in (0, 1]. For terms 1 / x^p it must be below 2 / (p + 1).
        move: The largest relative change in a variable per step.
        stop: The paper's stopping rule, if wanted beside the KKT test.
    """

    w: float = 0.25
    move: float = 0.5
    stop: PaperStop | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "w", 0, 1)

    def _damp(self, x: Vec, y: Vec) -> Vec:
        return self.w * y + (1 - self.w) * x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Geometric(_FixedPoint):
    """The paper's Eq. 11b: x <- (x^(p - 1) y)^(1 / p).

    Args:
        p: The damping, 1 or more.
        move: The largest relative change in a variable per step.
        stop: The paper's stopping rule, if wanted beside the KKT test.
    """

    p: float = 4.0
    move: float = 0.5
    stop: PaperStop | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "p", 1, jnp.inf, closed=True)

    def _damp(self, x: Vec, y: Vec) -> Vec:
        return x * v.exp(v.log(y / x) / self.p)
