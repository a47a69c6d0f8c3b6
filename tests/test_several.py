"""Several constraints: small cases with known answers, and the form of the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import Status

from .common import A, close, iterate, quietly, slow, solved

BOTH = pytest.mark.parametrize("curvature", ["exact", "secant"])
CAPPED, PRICES = [0.8, 1.6, 3.6], [0.694444, 0.868056]


def cost(x):
    return jnp.sum(A / x)


def capped(cap=2.4, budget=6.0, x0=(1.0, 1.0, 1.0), **options):
    def g(x):
        return jnp.array([x.sum() - budget, x[0] + x[1] - cap])

    return jaxfp.minimize(cost, g, jnp.asarray(x0), **options)


@BOTH
def test_a_cap_binds_or_is_idle_at_a_price_of_exactly_zero(curvature):
    method = jaxfp.Adaptive(curvature)
    for x0 in ([1.0, 1, 1], [0.0, 0, 0], [1e-6, 50, 1e4]):
        solved(capped(x0=x0, method=method), CAPPED, PRICES)
        solved(capped(5.0, x0=x0, method=method), [1, 2, 3], [1, 0])


@pytest.mark.slow
def test_derivatives_in_every_mode_and_to_second_order():
    # x = (c / 3, 2 c / 3, 6 - c), so f = 9 / c + 9 / (6 - c) and mu2 = -df/dc.
    c = 2.4
    slope, bend = 9 / (6 - c) ** 2 - 9 / c**2, 18 / (6 - c) ** 3 + 18 / c**3
    for mode in (jax.jacfwd, jax.jacrev):
        x, f, mu = mode(lambda c: (lambda s: (s.x, s.fun, s.multiplier))(capped(c)))(c)
        close(x, [1 / 3, 2 / 3, -1])
        close(f, slope)
        close(mu, [18 / (6 - c) ** 3, -bend])
    third = 54 / (6 - c) ** 4 - 54 / c**4
    for outer, inner in ((jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)):
        f, mu = outer(inner(lambda c: (lambda s: (s.fun, s.multiplier[1]))(capped(c))))(c)
        close([f, mu], [bend, -third])


@pytest.mark.slow
def test_derivatives_with_respect_to_a_bound():
    slope = jax.jacrev(lambda low: capped(lower=low).x)(jnp.array([1.0, 0, 0]))
    close(slope[:, 0], [1, -1, 0], atol=1e-9)


@pytest.mark.parametrize("equality", [slow(False), True])
def test_a_repeated_row(equality):
    def solve(budget):
        return jaxfp.minimize(
            cost, lambda x: jnp.ones(2) * (x.sum() - budget), jnp.ones(3), equality=equality
        )

    sol = solve(6.0)
    solved(sol, [1, 2, 3])
    close(sol.multiplier.sum(), 1)
    x, mu = jax.jacrev(lambda b: (solve(b).x, solve(b).multiplier.sum()))(6.0)
    close([*x, mu], [1 / 6, 2 / 6, 3 / 6, -1 / 3])


@BOTH
def test_a_contradiction_is_named(curvature):
    def g(x):
        return {"budget": x.sum() - 6, "floor": 7 - x[0] - x[1], "caps": x[:2] - 50}

    sol = quietly(jaxfp.minimize, cost, g, jnp.ones(3), method=jaxfp.Adaptive(curvature))
    assert sol.status == Status.INFEASIBLE
    assert "g['budget'], g['floor'] conflict" in sol.message and "caps" not in sol.message
    close(sol.constraint["budget"] + sol.constraint["floor"], 1, 0.02)
    assert sol.nit < 20


@pytest.mark.parametrize("curvature", ["exact", slow("secant")])
def test_svanbergs_toy_problem(curvature):
    centres = jnp.array([[5.0, 2, 1], [3, 4, 3]])
    sol = jaxfp.minimize(
        lambda x: x @ x,
        lambda x: jnp.sum((x - centres) ** 2, axis=1) - 9,
        jnp.array([4.0, 3, 2]),
        upper=5,
        method=jaxfp.Adaptive(curvature),
    )
    solved(sol, [2.0175, 1.78, 1.2375], rtol=1e-4)
    close(sol.fun, 8.770246)


def test_the_result_has_the_form_of_g():
    def g(x):
        return {"total": x["a"].sum() + x["b"] - 6, "caps": (x["a"][None] - 9, x["a"].sum() - 2.4)}

    sol = jaxfp.minimize(
        lambda x: cost(jnp.append(x["a"], x["b"])),
        g,
        {"a": jnp.ones(2), "b": 1.0},
        equality={"total": True, "caps": False},
        history=True,
        max_steps=9,
    )
    close(sol.x["a"], CAPPED[:2])
    close([sol.multiplier["total"], sol.multiplier["caps"][1]], PRICES, 1e-5)
    close(sol.constraint["caps"][0], [[-8.2, -7.4]])
    assert sol.history.multiplier["caps"][0].shape == (10, 1, 2)
    close(sol.history.constraint["total"][0], -3)
    assert "'total': 0.694444" in repr(sol)


def test_one_row_in_an_array_keeps_its_shape():
    sol = jaxfp.minimize(cost, lambda x: x.sum(keepdims=True) - 6, jnp.ones(3), equality=[True])
    solved(sol, [1, 2, 3], [1])
    assert sol.multiplier.shape == sol.constraint.shape == (1,)


def test_rows_in_wildly_different_units():
    def g(x):
        return [1e-12 * (x.sum() - 6), 1e12 * (x[0] + x[1] - 2.4)]

    sol = jaxfp.minimize(cost, g, jnp.ones(3))
    solved(sol, CAPPED, np.multiply(PRICES, [1e12, 1e-12]))


@pytest.mark.slow
def test_more_rows_than_variables():
    # The polygon's edge that faces (3, 0) is x1 = 1.
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)], 1)
    for f in (lambda x: (x[0] - 3) ** 2 + x[1] ** 2, lambda x: x[1] ** 2 - 4 * x[0]):
        sol = jaxfp.minimize(f, lambda x: normals @ x - 1, jnp.array([-4.0, 7]), lower=None)
        assert sol.success
        close(sol.x, [1, 0], atol=1e-8)
        close(sol.multiplier, 4 * (angles == 0))


def test_one_bad_lane_spoils_nothing():
    caps = jnp.array([2.4, 0.5, 5.0, jnp.nan])
    sols = jax.vmap(lambda c: capped(c, lower=0.5))(caps)
    assert list(sols.status) == [
        Status.SUCCESS,
        Status.INFEASIBLE,
        Status.SUCCESS,
        Status.NONFINITE,
    ]
    close(sols.x[::2], [CAPPED, [1, 2, 3]])
    assert sols.nit.max() < 10


def test_resizer():
    resize = jaxfp.resizer(lambda x: {"all": x.sum() - 6, "cap": x[0] + x[1] - 2.4})
    (x, _), _ = iterate(resize, cost, jnp.ones(3), 12)
    close(x, CAPPED)


@pytest.mark.parametrize("method", [jaxfp.Averaged, jaxfp.Geometric, jaxfp.OptimalityCriteria])
def test_the_papers_methods_point_to_the_default(method):
    with pytest.raises(ValueError, match=r"one constraint.*Adaptive"):
        capped(method=method())


def test_refusals():
    with pytest.raises(ValueError, match="equality does not fit"):
        capped(equality=[True, False, True])
    with pytest.raises(TypeError, match="not traced"):
        jax.jit(lambda flags: capped(equality=flags))(jnp.array([True, False]))


W = np.random.default_rng(0).uniform(1, 2, (4, 6))
SPELLINGS = {
    "sum": lambda x: jnp.sum(W / x, axis=1),
    "product": lambda x: W @ x**2 + x @ W.T,
    "einsum": lambda x: jnp.einsum("ij,ij->i", W, 1 / (x + W)),
    "margins": lambda x: jnp.hstack([(W * x**2).reshape(4, 2, 3).sum(a).ravel() for a in (1, 2)]),
    "groups": lambda x: jax.ops.segment_sum(jnp.exp(x), jnp.array([0, 2, 1, 0, 2, 2]), 3),
    "scalars": lambda x: jnp.stack([jnp.sum(w * jnp.sqrt(x)) for w in W]),
    "reversed": lambda x: jnp.where(W > 1.5, W * x**3, 0).sum(1)[::-1],
    "mapped": lambda x: jax.lax.map(lambda w: jax.nn.logsumexp(w * x), W),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x) + W.T @ W, W[0]),
    "shared": lambda x: jnp.append(y := jnp.cumsum(jax.nn.softplus(W * x).mean(1)), y.sum() * x[0]),
}


@pytest.mark.versions
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_jacobian_is_jaxs(name):
    from jaxfp._tracing import jacobian

    x = jnp.linspace(0.5, 2, 6)
    close(jacobian.of(SPELLINGS[name], [x])[0], jax.jacfwd(SPELLINGS[name])(x), 1e-11, 1e-14)


def test_memory_grows_as_rows_times_n():
    def solve(a):
        def g(x):
            return jnp.sum(a / x, axis=1) - 1

        return jaxfp.minimize(jnp.sum, g, jnp.ones(a.shape[1])).x

    a = jax.ShapeDtypeStruct((100, 5000), float)
    used = jax.jit(solve).lower(a).compile().memory_analysis().temp_size_in_bytes
    assert used < 20 * 8 * a.size


def test_plots_show_the_rows_and_their_prices():
    from jaxfp import plot

    def g(x):
        return {"all": x.sum() - 6, "caps": jnp.array([x[0] + x[1] - 2.4, x[2] - 9])}

    sol = jaxfp.minimize(cost, g, jnp.ones(3), history=True, max_steps=9)
    prices = plot.constraints(sol).axes[0]
    assert [a.get_text() for a in prices.get_yticklabels()][1:] == ["g['caps'][0]", "g['caps'][1]"]
    close([bar.get_width() for bar in prices.patches], [*PRICES, 0], 1e-5)
    assert [a.get_label() for a in plot.convergence(sol).axes[1].lines] == [
        "g['all']",
        "g['caps'][0]",
    ]
    gain, paid = plot.allocation(sol, cost, g).axes[1].lines
    close(gain.get_ydata(), paid.get_ydata())


def test_the_least_cost_for_several_variances_takes_one_iteration():
    """Each variance has its own strata, so each is Neyman's allocation."""
    a = np.kron(np.eye(2), np.linspace(1, 4, 100)) * [[1], [9]]
    sol = jaxfp.minimize(jnp.sum, lambda x: a @ (1 / x) - 50, jnp.ones(200), lower=1e-3)
    close(sol.x, np.sqrt(a).sum(1) @ np.sqrt(a) / 50)
    assert sol.success and sol.solver == jaxfp.Solver.DUAL and sol.nit == 1
