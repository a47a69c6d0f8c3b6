import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import Status

from .common import A, close, neyman, quietly, slow, solved, within


@pytest.mark.parametrize(
    ("origin", "start"), [(0.0, [0, 25]), slow(0.0, [0, 0]), slow(1.0, [1, 26]), (1.0, [-5, 99])]
)
def test_infinite_slope_and_never_outside_the_box(origin, start):
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return -jnp.sum(jnp.array([3.0, 4.0]) * jnp.sqrt(x - origin))

    sol = jaxfp.minimize(f, within(25 + 2 * origin), start, lower=origin, upper=30)
    solved(sol, np.array([9, 16]) + origin, 0.5)
    jax.effects_barrier()
    assert len(seen) == sol.nfev
    assert origin <= np.min(seen) and np.max(seen) <= 30


@pytest.mark.parametrize(
    "x0", [(50.0, 0, -1), (5.0, 5, 5), (0.0, 0, 0), (1e-12, 1e-3, 1e-9), (1e12, 1e-9, 1)]
)
@pytest.mark.parametrize("upper", [10, np.inf])
def test_any_start(x0, upper):
    solved(neyman(x0=x0, upper=upper), [1, 2, 3], 1)


def test_a_start_that_overflows():
    sol = jaxfp.minimize(lambda x: jnp.sum(jnp.exp(x)), lambda x: 2 - x.sum(), [900.0, 3000.0])
    solved(sol, [1, 1], np.e)


def test_a_zero_start_where_the_constraint_is_flat():
    solved(jaxfp.minimize(lambda x: x[0] + 4 * x[1], lambda x: 4 - x.prod(), [0, 0]), [4, 1], 1)


def test_backs_away_from_where_f_is_undefined():
    def f(x):
        return -jnp.sum(jnp.log(x)) - 1e-3 * jnp.log(1 - x.sum())

    solved(jaxfp.minimize(f, within(50), [0.01, 0.02]), [1 / 2.001] * 2, 0)


def test_frozen_variables():
    solved(neyman(budget=7.0, lower=[0, 3, 0], upper=[np.inf, 3, np.inf]), [1, 3, 3], 1)
    solved(neyman(lower=[1, 2, 3], upper=[1, 2, 3]), [1, 2, 3])


def test_a_budget_below_the_lower_bounds():
    sol = quietly(neyman, lower=3, x0=(4.0, 9, 5))
    assert sol.status == Status.INFEASIBLE
    assert sol.nit < 10
    close(sol.x, 3, 0)
    assert sol.constraint == 3


def test_a_curved_constraint_that_cannot_be_met():
    sol = quietly(jaxfp.minimize, jnp.sum, lambda x: jnp.sum((x - 2) ** 2) + 1, [5.0, 0.5])
    assert sol.status == Status.INFEASIBLE
    close(sol.constraint, 1)
    sol = quietly(jaxfp.minimize, jnp.sum, lambda x: jnp.sum(1 / x) + 1, [5.0, 0.5])
    assert sol.status == Status.INFEASIBLE


def test_every_variable_on_a_bound():
    sol = neyman(lower=2, x0=(5.0, 3, 2))
    solved(sol, [2, 2, 2], 9 / 4, rtol=1e-15)
    assert sol.at_lower.all()
    sol = neyman(upper=1, x0=(0.1, 0.5, 0.9))
    solved(sol, [1, 1, 1], 0, rtol=0)
    assert sol.at_upper.all() and sol.constraint == -3
    assert quietly(neyman, upper=1, equality=True).status == Status.INFEASIBLE


def test_what_a_cap_frees_is_handed_on():
    sol = neyman(np.array([100.0, 1, 1]), 24.0, upper=[5, 50, 50])
    solved(sol, [5, 9.5, 9.5])
    assert sol.x[0] == 5


def test_variables_leave_and_reach_zero():
    c = np.array([1.0, 2, 5])
    solved(
        jaxfp.minimize(lambda x: -jnp.sum(jnp.log(c + x)), within(3), [0, 0, 3]), [2, 1, 0], 1 / 3
    )


def test_negative_bounds():
    sol = jaxfp.minimize(lambda x: jnp.sum(A / (x + 4)), within(-6), [0, 0, 0], lower=-4)
    solved(sol, [-3, -2, -1], 1)


@pytest.mark.parametrize("lower", [-1.0, -1e20])
def test_a_minimum_at_zero_inside_the_box(lower):
    sol = jaxfp.minimize(lambda x: jnp.sum(jnp.cosh(x)), within(5), [1.0, -0.5], lower=lower)
    assert sol.success
    close(sol.x, 0, atol=1e-8)


@pytest.mark.parametrize("lower", [[0, 11, 0], [0, np.nan, 0], [0, np.inf, 0]])
def test_invalid_bounds(lower):
    with pytest.raises(ValueError, match=r"lower\[1\]"):
        neyman(lower=lower, upper=10)
    sol = jax.jit(lambda low: neyman(lower=low, upper=10))(jnp.array(lower, float))
    assert sol.status == Status.INVALID_BOUNDS
    assert sol.nit == 0


def test_a_pole_on_a_large_negative_bound():
    """g ignores the first variable, so only its magnitude says how far to step off the pole."""
    low = np.float32([-3e6, 0])

    def f(x):
        z = (x[0] - low[0]) / 1e6
        return 4 / z + z + 1 / x[1]

    solved(jaxfp.minimize(f, lambda x: x[1] - 2, low, lower=low), [-1e6, 2], 0.25, 1e-3)


def test_a_start_beside_a_pole_of_g_is_not_excused_as_rounding():
    """Within 100 rounding units of the pole, the slope promises a cure that is not there."""
    low = np.float32([-4, -4])

    def solve(gap):
        return jaxfp.minimize(jnp.sum, lambda x: jnp.sum((x + 4) ** -4) - 2, low + gap, lower=low)

    sol = jax.vmap(solve)(np.float32([[5e-5, 0], [1e-5, 0], [5e-6, 1], [2e-6, 3e-6]]))
    assert sol.success.all()
    close(sol.x, -3, 1e-3)
