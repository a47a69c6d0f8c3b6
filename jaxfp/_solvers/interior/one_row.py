"""A problem whose g is a scalar, as one with a vector of one row."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays.vec import Vec
from ..._certificate import multipliers
from ..._nlp import Problem, SeveralRows, Slopes
from ..._solution import Status
from ..outcome import Options, Outcome


def solved(
    solve: Callable[[Problem, Slopes, Options], Outcome],
    problem: Problem,
    slopes: Slopes,
    options: Options,
) -> Outcome:
    def of_vector(x: Vec, y: Array) -> Any:
        (grad, jac), (f, g) = slopes(x)
        return (grad, jac * y[0]), (f, g[None])

    rows = SeveralRows(np.array([problem.rows.equality]))
    warm = problem.warm and problem.warm._replace(mu=problem.warm.mu[None])
    end = solve(problem._replace(rows=rows, warm=warm), of_vector, options)
    x, f, (g,), (mu,) = end.best[:4]

    # At a vertex a range of multipliers would do. Report the worth of one more unit.
    point = problem.point(x, f, g, *slopes(x)[0])
    vertex = ~(problem.box.free(x) & (abs(point.jac) > 0)).any() & (mu != 0)
    least = multipliers.within(
        problem, *multipliers.return_range(problem, point, None, options.tol)
    )
    mu = jnp.where((vertex & (end.status == Status.SUCCESS)), least, mu)
    history = end.history and end.history._replace(
        constraint=end.history.constraint[:, 0], multiplier=end.history.multiplier[:, 0]
    )
    return end._replace(best=end.best._replace(g=g, multiplier=mu), history=history)
