"""Exact and secant curvature: the choice between them, and the families that they must solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.scipy.special import xlogy

import jaxfp
from benchmarks.problems import coupled, families, separable
from jaxfp._arrays.special import box_cox, inverse_box_cox

from .common import A, close, neyman, one_in, slow, solved, within

EXACT, SECANT = jaxfp.Adaptive("exact"), jaxfp.Adaptive("secant")


@pytest.mark.parametrize("name", one_in(4, separable.FAMILIES))
def test_separable_families_agree_with_their_closed_forms(name):
    family = separable.FAMILIES[name]
    data = list(map(jnp.asarray, family.draw(np.random.default_rng(1), 5000)))
    sol = jaxfp.minimize(**family.pose(*data))
    assert sol.success
    close(sol.x, family.by_hand(*data), atol=1e-6)
    assert sol.nit <= {"softplus": 3, "newsvendor": 6}.get(name, 1)


@pytest.mark.parametrize(
    ("name", "n"),
    [("portfolio", 60), ("coverage", 49), slow("carry-over", 52), slow("D-optimal", 40)],
)
def test_coupled_families_agree_with_slsqp(name, n):
    draw, pose = coupled.FAMILIES[name]
    problem = pose(*jax.tree.map(jnp.asarray, draw(np.random.default_rng(0), n)))
    sol, x0 = jaxfp.minimize(**problem), problem["x0"]
    unit, size = float(x0.mean()), abs(float(sol.fun))
    peer = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda y: problem["f"](unit * y.reshape(x0.shape)) / size)),
        np.ones(n),
        jac=True,
        bounds=[(0, problem.get("upper", np.inf) / unit)] * n,
        constraints=scipy.optimize.LinearConstraint(np.ones(n), n, n),
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert sol.success and sol.nit <= 20
    close(sol.fun / size, peer.fun, 1e-7)


@pytest.mark.slow
def test_mixtures_meet_the_gradient_condition():
    """At the maximum likelihood, the mean of K / (K x) is at most 1 at every grid point."""
    for seed in range(5):
        (kernel,) = coupled.draw_mixture(np.random.default_rng(seed), 200)
        sol = jaxfp.minimize(**coupled.mixture(jnp.asarray(kernel)))
        assert sol.success
        close(np.max((kernel / (kernel @ np.asarray(sol.x))[:, None]).mean(0)), 1, 1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_costly_hessian_of_high_rank_is_not_taken_for_a_sketch(sign):
    rng = np.random.default_rng(0)
    design, x = rng.normal(size=(2000, 60)), rng.dirichlet(np.ones(60))

    def f(y):
        residual = design @ (y - x)
        return jnp.sum(residual**2) + sign * 50 * jnp.sum((y - x) ** 2)

    sol = jaxfp.minimize(f, within(1), np.full(60, 1 / 60), equality=True)
    assert sol.success and sol.nit <= 15
    close(sol.x, x, atol=1e-8)


@pytest.mark.slow
def test_large_trusses_use_every_free_bar_equally():
    for seed in range(4):
        model = families.instance("truss", 136, seed)
        sol = model.solve()
        energy = -jax.grad(model.f)(sol.x) / model.truss.lengths
        assert sol.success and sol.nit <= 60
        close(energy[~sol.at_lower], sol.multiplier)


@pytest.mark.slow
def test_a_steep_coupled_start_takes_far_fewer_steps_than_newton():
    """Newton's method would take one step for each factor e in f."""
    model = families.instance("posynomial", 40)
    x0 = jnp.full(40, 1e-3)
    sol = model.solve(x0)
    assert sol.success and sol.nit < jnp.log(model.f(x0) / sol.fun) / 3
    close(sol.fun, model.solve(method=SECANT).fun)


@pytest.mark.slow
def test_nhev_counts_what_nfev_does_not():
    exact, secant, paper = (neyman(method=m) for m in (EXACT, SECANT, jaxfp.Averaged()))
    assert (exact.nfev, exact.nhev, secant.nhev, paper.nhev) == (2, 5, 0, 0)
    sol = jaxfp.minimize(lambda x: jnp.log(jnp.sum(A / x)), within(6), jnp.ones(3))
    assert sol.nhev > sol.nfev


def with_callback(x):
    f = jax.custom_vjp(lambda x: jnp.sum(A / x))
    f.defvjp(
        lambda x: (jnp.sum(A / x), jax.pure_callback(lambda x: -A / x**2, x, x)),
        lambda slope, bar: (bar * slope,),
    )
    return f(x)


@pytest.mark.slow
def test_a_callback_means_secants():
    sol = jaxfp.minimize(with_callback, within(6), jnp.ones(3))
    solved(sol, [1, 2, 3])
    assert sol.nhev == 0
    with pytest.raises(TypeError, match='curvature="secant"'):
        jaxfp.minimize(with_callback, within(6), jnp.ones(3), method=EXACT)


@pytest.mark.slow
def test_a_long_python_loop_means_secants():
    root = np.linspace(1, 2, 235)
    sol = jaxfp.minimize(
        lambda x: sum(r**2 / x[i] for i, r in enumerate(root)), within(root.sum()), np.ones(235)
    )
    solved(sol, root)
    assert sol.nhev == 0


def test_mistakes():
    with pytest.raises(ValueError, match="curvature"):
        jaxfp.Adaptive("newton")
    with pytest.raises(ValueError, match="only the gradient"):
        jaxfp.resizer(within(1), method=EXACT)


@pytest.mark.parametrize("method", [EXACT, SECANT, jaxfp.Averaged()])
@pytest.mark.parametrize("outer", [lambda a: a, jnp.log], ids=["separable", "coupled"])
def test_the_program_evaluates_f_at_one_place(method, outer):
    def solve(x0):
        return jaxfp.minimize(
            lambda x: outer(jnp.sum(jnp.tan(A / x))), within(6), x0, method=method
        )

    assert str(jax.make_jaxpr(solve)(jnp.ones(3))).count("= tan") == 1


@pytest.mark.versions
def test_a_rule_that_only_a_second_derivative_reaches_is_never_stale():
    def solve(claimed):
        slope = jax.custom_jvp(lambda x: x - A)
        slope.defjvps(lambda t, _, x: claimed * t)
        f = jax.custom_jvp(lambda x: (x - A) ** 2 / 2)
        f.defjvps(lambda t, _, x: slope(x) * t)
        return jaxfp.minimize(lambda x: f(x).sum(), within(99), jnp.ones(3), max_steps=40)

    assert solve(1.5).nit > 1
    assert solve(1.0).nit == 1


def test_a_stopped_gradient_does_not_hide_the_curvature():
    """sum(a / x), written as a maximum whose maximiser is held fixed."""

    def f(x):
        u = jax.lax.stop_gradient(A / x**2)
        return jnp.sum(2 * jnp.sqrt(A * u) - u * x)

    sol = jaxfp.minimize(f, within(6), jnp.ones(3))
    solved(sol, [1, 2, 3])
    assert sol.nit == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_written_out_exp_and_log_agree_with_numpy(dtype):
    y = np.geomspace(1e-30, 80, 2000).astype(dtype)
    y, eps = np.concatenate([y, -y]), np.finfo(dtype).eps
    error = box_cox(jnp.ones_like(y), jnp.asarray(y)) / np.expm1(np.float64(y)) - 1
    assert (np.abs(error) <= 4 * eps * (1 + np.abs(y))).all()
    y = np.concatenate([y[y > -1], np.geomspace(1, 1e30, 500).astype(dtype)])
    close(inverse_box_cox(jnp.ones_like(y), jnp.asarray(y)), np.log1p(np.float64(y)), 4 * eps)
    for function in (box_cox, inverse_box_cox):
        close(function(jnp.zeros_like(y), jnp.asarray(y)), y, 0)
    assert inverse_box_cox(jnp.ones(1, dtype), jnp.full(1, -2, dtype)) == -np.inf


@pytest.mark.parametrize(
    ("term", "root", "box", "x0"),
    [
        (jnp.cosh, np.arcsinh, (-20, np.inf), 0),
        slow(lambda y: y**3 / 3, np.sqrt, (0, np.inf), 0),
        (lambda y: xlogy(y, y) + xlogy(1 - y, 1 - y), scipy.special.expit, (0, 1), 0.2),
        (lambda y: jnp.where(abs(y) < 9, y * y / 2, 9 * abs(y) - 40.5), lambda s: s, (-99, 99), 50),
    ],
    ids=["cosh", "cubic", "binary entropy", "Huber"],
)
@pytest.mark.parametrize("n", [slow(100), 30_000])
def test_curves_that_the_formula_does_not_fit_take_few_steps_at_any_size(term, root, box, x0, n):
    """With the multiplier at 1, each variable has term'(x) = slope."""
    slope = np.random.default_rng(0).uniform(0.01, 8, n)
    sol = jaxfp.minimize(
        lambda x: jnp.sum(term(x) - (slope + 1) * x),
        within(root(slope).sum()),
        np.full(n, x0, float),
        lower=box[0],
        upper=box[1],
    )
    solved(sol, root(slope), 1, 1e-5)
    assert sol.nit <= 20


def test_newton_copes_with_infinite_curvature_on_a_bound():
    rng = np.random.default_rng(0)
    best = rng.uniform(0.2, 2, 40) * (rng.random(40) < 0.5)

    def impact(x):
        return jnp.sum((x + 0.3 * jnp.roll(x, 1)) ** 1.5)

    gain = jax.grad(impact)(best) - 0.5 * (best == 0)
    sol = jaxfp.minimize(lambda x: impact(x) - gain @ x, None, jnp.zeros(40))
    assert sol.success and sol.solver == jaxfp.Solver.NEWTON and sol.nit < 30
    close(sol.x, best)


@pytest.mark.slow
def test_secants_speed_up_down_a_long_exponential_slope():
    rng = np.random.default_rng(0)
    weight, rate = rng.lognormal(size=300), rng.uniform(0.5, 2, 300)
    best = np.maximum(3 - np.arcsinh(20 / weight / rate) / rate, 0)

    def f(x):
        return jnp.sum(weight * jnp.cosh(rate * (x - 3)))

    method = jaxfp.Adaptive("secant")
    sol = jaxfp.minimize(f, lambda x: x.sum() - best.sum(), jnp.full(300, 1e6), method=method)
    assert sol.success and sol.nfev < 40
    close(sol.x, best)
