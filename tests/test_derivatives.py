"""Derivatives of the solution against closed forms and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp

from .common import A, close, neyman, one_in, slow, within

MODES = [jax.jacfwd, jax.jacrev]
DX_DA1, DX_DB = [5 / 12, -1 / 6, -1 / 4], [1 / 6, 1 / 3, 1 / 2]


def through_args(a, budget, **options):
    f, g = lambda x, a, _: jnp.sum(a / x), lambda x, _, b: x.sum() - b
    return jaxfp.minimize(f, g, jnp.ones(3), (a, budget), **options)


@pytest.mark.parametrize(("mode", "solve"), list(itertools.product(MODES, [neyman, through_args])))
def test_closures_and_args(mode, solve):
    da, db = jax.jit(mode(lambda a, b: solve(a, b).x, (0, 1)))(A, 6.0)
    close(da[:, 0], DX_DA1)
    close(db, DX_DB)


@pytest.mark.parametrize(
    "method", [jaxfp.Averaged(), jaxfp.Geometric(), jaxfp.OptimalityCriteria()]
)
def test_every_method(method):
    close(jax.jacfwd(lambda b: neyman(A, b, method=method).x)(6.0), DX_DB)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), *(slow(m, jax.jacfwd) for m in MODES)],
)
def test_second_order(outer, inner):
    def outputs(budget):
        sol = neyman(A, budget)
        return jnp.array([sol.fun, sol.multiplier, sol.x[0] ** 3, sol.constraint])

    first, second = jax.jit(outer(lambda b: (inner(outputs)(b),) * 2, has_aux=True))(6.0)[::-1]
    close(first, [-1, -1 / 3, 1 / 2, 0])
    close(second, [1 / 3, 1 / 6, 1 / 6, 0])


def test_the_start_has_no_effect():
    close(jax.jacrev(lambda x0: neyman(x0=x0).x)(jnp.ones(3)), 0)


@pytest.mark.parametrize("mode", one_in(2, MODES))
def test_an_active_bound_and_a_kink(mode):
    def x(budget, lower):
        f = lambda x: -jnp.sum(jnp.log(jnp.array([1.0, 2, 5]) + x))  # noqa: E731
        return jaxfp.minimize(f, within(budget), jnp.ones(3), lower=lower).x

    jacobian = jax.jit(mode(x, (0, 1)))
    db, dl = jacobian(3.0, jnp.zeros(3))
    close(db, [0.5, 0.5, 0])
    close(dl, [[0, 0, -0.5], [0, 0, -0.5], [0, 0, 1]])
    at_kink = jacobian(7.0, jnp.zeros(3))[0]
    assert np.allclose(at_kink, [0.5, 0.5, 0]) or np.allclose(at_kink, 1 / 3)


@pytest.mark.slow
def test_slack_constraint_and_vertex():
    def outputs(budget, lower, upper):
        sol = neyman(A, budget, lower=lower, upper=upper)
        return sol.x, sol.constraint, sol.fun

    jacobian = jax.jit(jax.jacrev(outputs, (0, 2)))
    (db, du), (dg_db, dg_du), (_, df_du) = jacobian(6.0, 0.0, jnp.ones(3))
    close(db, 0)
    close(du, np.eye(3))
    close([dg_db, *dg_du], [-1, 1, 1, 1])
    close(df_du, -A)
    (db, _), _, (df_db, _) = jacobian(6.0, 2.0, jnp.full(3, jnp.inf))
    close([*db, df_db], [0, 0, 1, -9 / 4])  # the next unit goes to the best return


@pytest.mark.slow
def test_equality_least_cost_and_linear():
    def outputs(t):
        u_shaped = jaxfp.minimize(
            lambda x: jnp.sum(jnp.array([100, 400]) / x + x), within(60 * t), [1, 1], equality=True
        )
        least_cost = jaxfp.minimize(jnp.sum, lambda x: jnp.sum(A / x) - 6 * t, jnp.ones(3))
        linear = jaxfp.minimize(
            lambda x: -3 * x[0] - 2 * t * x[1], within(1.5 * t), [0.5] * 3, upper=1
        )
        return u_shaped.x, least_cost.x, linear.x, linear.multiplier

    close(np.hstack(jax.jit(jax.jacrev(outputs))(1.0)), [20, 40, -1, -2, -3, 0, 1.5, 0, 2])


def test_wide_scaling():
    a = np.array([1e-8, 1, 1e8])
    close(jax.jacfwd(lambda b: neyman(a, b).x)(6.0), np.sqrt(a) / np.sqrt(a).sum())


@pytest.mark.slow
def test_value_where_x_is_not_unique():
    def fun(b):
        return jaxfp.minimize(lambda x: -jnp.log(x.sum()), within(b), [0.3, 0.4]).fun

    close(jax.grad(fun)(2.0), -0.5)


def test_float32_with_a_tiny_and_a_zero_loss():
    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(lambda b, weight: weight * neyman(np.float32(A), b).x[0]))
        close(slope(6.0, 1e-25), 1e-25 / 6, 1e-4)
        assert slope(6.0, 0.0) == 0


@pytest.mark.parametrize("mode", MODES)
def test_an_infinite_slope_on_a_frozen_variable(mode):
    def x(a, budget, upper):
        return jaxfp.minimize(
            lambda x: -jnp.sum(a * jnp.sqrt(x)), within(budget), jnp.ones(3), upper=upper
        ).x

    da, db, du = jax.jit(mode(x, (0, 1, 2)))(
        jnp.array([3.0, 4, 1]), 25.0, jnp.array([jnp.inf, jnp.inf, 0])
    )
    close(db, [0.36, 0.64, 0])
    close(da[0], [3.84, -2.88, 0])
    assert np.isfinite(du).all()


@pytest.mark.slow
def test_coupled_with_a_curved_constraint_against_differences():
    rng = np.random.default_rng(0)
    cover, loss, direction = rng.random((5, 12)), rng.random((3, 12)), rng.normal(size=(3, 12))

    @jax.jit
    def outputs(p):
        def f(x):
            return jnp.sum(jnp.exp(-cover @ x)) - jnp.sum(p[0] * jnp.log(x + 0.5))

        def g(x):
            return jnp.sum((loss @ x) ** 2) + jnp.sum(p[1] * x**2) - 9

        sol = jaxfp.minimize(f, g, jnp.ones(12), upper=p[2], tol=1e-12)
        return jnp.append(sol.x, jnp.array([sol.fun, sol.multiplier]))

    p = rng.uniform(0.2, 1, (3, 12))
    slope = jax.jit(lambda p: jax.jvp(outputs, (p,), (direction,))[1])
    ahead, behind = p + 1e-5 * direction, p - 1e-5 * direction
    assert (outputs(p)[:12] == 0).any() and (outputs(p)[:12] == p[2]).any()
    close(slope(p), (outputs(ahead) - outputs(behind)) / 2e-5, 1e-4, atol=1e-6)
    close(jnp.sum(jax.jit(jax.jacrev(outputs))(p) * direction, (1, 2)), slope(p), atol=1e-10)
    bend = jax.jit(lambda p: jax.jvp(slope, (p,), (direction,))[1])(p)
    close(bend, (slope(ahead) - slope(behind)) / 2e-5, 1e-3, atol=1e-4)


@pytest.mark.slow
def test_scan_checkpoint_vmap_pytrees_integers_and_keys():
    @jax.jit
    def first_share(budget, order, key):
        def f(x, order):
            a = jnp.asarray(A)[order] * jax.random.uniform(key, minval=1, maxval=2)
            return a[0] / x["a"] + jnp.sum(a[1:] / x["b"])

        g = lambda x, _: x["a"] + x["b"].sum() - budget  # noqa: E731
        return jaxfp.minimize(f, g, {"a": 1.0, "b": jnp.ones(2)}, (order,)).x["a"]

    def total(budget):
        shares = jax.checkpoint(jax.vmap(first_share, (None, 0, None)))
        orders = jnp.array([[0, 1, 2], [1, 0, 2]])
        keys = jax.random.split(jax.random.key(0), 2)
        return jax.lax.scan(lambda b, key: (shares(b, orders, key).sum(), None), budget, keys)[0]

    close(jax.grad(total)(6.0), 0.25)


def with_custom_gradient(kind):
    """sum(a / x), whose gradient is given by hand, from a loop, or from a callback."""

    def slopes(x, a):
        if kind == "callback":
            return jax.pure_callback(
                lambda x, a: (-a / x**2, 1 / x), (x, a), x, a, vmap_method="broadcast_all"
            )
        if kind == "loop":
            x = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 1 / s[1]), (0, x))[1]
        return -a / x**2, 1 / x

    f = jax.custom_vjp(lambda x, a: jnp.sum(a / x))
    f.defvjp(lambda x, a: (f(x, a), slopes(x, a)), lambda s, bar: (bar * s[0], bar * s[1]))

    def outputs(a, budget):
        sol = jaxfp.minimize(lambda x: f(x, a) ** 2, within(budget), jnp.ones(3))
        return jnp.append(sol.x, sol.fun)

    return outputs


@pytest.mark.parametrize("mode", [slow(jax.jacfwd), jax.jacrev])
@pytest.mark.parametrize("kind", ["plain", slow("loop"), "callback"])
def test_custom_vjp(mode, kind):
    da, db = jax.jit(mode(with_custom_gradient(kind), (0, 1)))(A, 6.0)
    close(da[:, 0], [*DX_DA1, 12])
    close(db, [*DX_DB, -12])


@pytest.mark.slow
def test_second_order_through_a_custom_vjp():
    close(jax.jit(jax.hessian(with_custom_gradient("plain"), 1))(A, 6.0), [0, 0, 0, 6], atol=1e-8)
    with pytest.raises((TypeError, ValueError), match=r"callback"):
        jax.hessian(with_custom_gradient("callback"), 1)(A, 6.0)


def test_a_failed_solve_gives_nan_unless_it_is_masked_out():
    budgets = jnp.array([6, 0.1, 12, jnp.nan, 6])
    weights = jnp.array([1, 1, 1, 1, jnp.nan])

    def lanes(a):
        def solve(b, w):
            return jaxfp.minimize(lambda x: w * jnp.sum(a / x), within(b), jnp.ones(3), lower=0.5)

        return jax.vmap(solve)(budgets, weights)

    def loss(a, masked):
        sol = lanes(a)
        return jnp.sum(jnp.where(sol.success | ~masked, sol.x[:, 0] - sol.x[:, 1], 0))

    gradient = jax.jit(jax.grad(loss))
    close(gradient(A, np.True_)[0], 3 * (5 / 12 + 1 / 6))
    assert np.isnan(gradient(A, np.False_)).all()
    tangent = jax.jvp(lambda a: lanes(a).x, (A,), (np.array([1.0, -1, 0]),))[1]
    assert np.isnan(tangent).all(axis=1).tolist() == [False, True, False, True, True]
    assert np.isfinite(jax.jit(jax.hessian(loss))(A, np.True_)).all()


def test_a_derivative_that_does_not_exist_is_nan():
    def x(tilt):
        return jaxfp.minimize(lambda x: -x[0] * tilt - x[1], within(1.0), [0.5, 0.5]).x

    assert np.isnan(jax.jacfwd(x)(1.0)).all()
