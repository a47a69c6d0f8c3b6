"""The paper's methods, against its equations worked by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import Averaged, Geometric, OptimalityCriteria, Status, problems

from .common import A, close, neyman, one_in, quietly, solved, within

BEAM = problems.Cantilever()
METHODS = [Averaged(), Geometric(), OptimalityCriteria()]


def one_step(method, x, gradient, g, **box):
    x, step = jnp.array(x), jaxfp.resizer(g, method=method, **box)
    return x + step.update(jnp.array(gradient), step.init(x), x, value=1.0)[0]


def test_equations_9_to_11_on_the_cantilever():
    # At (0.4, 0.25), infeasible: x df/dx = -(400, 32), so E = (25/27, 2/27); c = (2, 1), c0 = 1.
    x, y, gradient = np.array([0.4, 0.25]), np.array([25 / 54, 2 / 27]), [-1000.0, -128]
    close(one_step(Averaged(), x, gradient, BEAM.g), 0.25 * y + 0.75 * x, 1e-12)
    close(one_step(Geometric(), x, gradient, BEAM.g), (x**3 * y) ** 0.25, 1e-12)
    close(one_step(Averaged(w=1, move=0.1), x, gradient, BEAM.g), [0.44, 0.225], 1e-12)


def test_a_curved_constraint_is_linearised():
    # g = |x|^2 - 4 at (1, 1): c = (2, 2), c0 = 6; E = (1/3, 2/3), so y = (1, 2).
    close(one_step(Averaged(w=0.5), [1.0, 1], [-1.0, -2], lambda x: x @ x - 4), [1, 1.5], 1e-12)


def test_the_active_set_keeps_and_releases():
    # Held, x1 leaves 5 to share, and mu = 1. With r1 = 2 it is released: E = (2, 1, 4) / 7.
    x, method = [1.0, 2, 2], Averaged(w=1, move=9)
    close(one_step(method, x, [-0.5, -1, -1.5], within(6), lower=1), [1, 2, 3], 1e-12)
    close(one_step(method, x, [-2.0, -0.5, -2], within(7), lower=[1, 0.5, 1]), [2, 1, 4], 1e-12)


def test_reciprocal_variables():
    # y = 1/x = (1/2, 1/2), c = (1, 4), c0 = 3, E = (1/2, 1/2); so y resizes to (3/2, 3/8).
    step = one_step(Averaged(w=0.25), [2.0, 2], [1.0, 1], lambda x: 1 / x[0] + 4 / x[1] - 3)
    close(1 / step, [0.75, 0.46875], 1e-12)


def test_optimality_criteria_finds_mu_after_clipping():
    step = one_step(OptimalityCriteria(), [1.0, 1, 1], [-100.0, -1, -1.21], within(3))
    close(step, [1.2, 1.8 / 2.1, 1.8 * 1.1 / 2.1], 1e-12)


@pytest.mark.parametrize(("w", "status"), [(0.65, Status.SUCCESS), (0.68, Status.MAX_STEPS)])
def test_the_cantilever_is_stable_below_two_thirds(w, status):
    assert quietly(BEAM.solve, method=Averaged(w=w)).status == status


@pytest.mark.parametrize("method", one_in(3, METHODS))
def test_bounds_starts_and_directions(method):
    for x0 in [(1.0, 1, 1), (5.0, 5, 5)]:
        solved(neyman(x0=x0, method=method), [1, 2, 3], 1)
    solved(
        neyman(x0=(1.5, 0.1, 2.5), lower=[1.5, 0.1, 0.1], upper=[9, 9, 2.5], method=method),
        [1.5, 2, 2.5],
    )
    solved(
        neyman(x0=(0.5, 0.5, 3), lower=[0.5, 0.5, 0.5], upper=[9, 9, 3.5], method=method), [1, 2, 3]
    )
    solved(neyman(x0=(0.5, 0.5, 0.5), upper=1, method=method), [1, 1, 1], 0)
    assert quietly(neyman, lower=3, x0=(4.0, 4, 4), method=method).status == Status.INFEASIBLE
    solved(
        jaxfp.minimize(jnp.sum, lambda x: jnp.sum(A / x) - 6, [2, 2, 2], method=method),
        [1, 2, 3],
        1,
    )
    water = problems.WaterFilling([1, 0.5, 0.2], 3.0)
    solved(water.solve(method=method, max_steps=2000), [2, 1, 0], 1 / 3)


@pytest.mark.parametrize("method", METHODS[:2])
def test_reciprocals_are_chosen_per_variable(method):
    sol = jaxfp.minimize(
        lambda x: 1 / x[0] + 4 * x[1], lambda x: x[0] + 1 / x[1] - 3, [2, 2], method=method
    )
    solved(sol, [1, 0.5], 1)


@pytest.mark.parametrize("method", METHODS)
def test_broken_assumptions_are_reported(method):
    def solve(x0):
        f = lambda x: jnp.sum((x - 1) ** 2)  # noqa: E731
        return quietly(jaxfp.minimize, f, within(9), x0, lower=-5, method=method)

    assert solve([2.0, 0.5]).status == solve([-1.0, 0.5]).status == Status.ASSUMPTION_VIOLATED


def test_the_papers_stopping_rule_is_not_a_success():
    model = problems.Search(A, np.array([1, 2, 0.5]), 4.0)
    sol = model.solve(method=Averaged(stop=jaxfp.PaperStop()), history=True)
    assert sol.status == Status.SMALL_CHANGE and not sol.success
    f = np.asarray(sol.history.fun[: sol.nit + 1])
    small = np.abs(np.diff(f)) <= 1e-4 * np.abs(f[:-1])
    assert small[-5:].all() and not small[-6]
    assert sol.nfev == sol.nit + 1
