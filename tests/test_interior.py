"""Storage, control, networks and linear programs, in JAX's default mode unless it is stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.ops import segment_sum

import jaxfp
from benchmarks.peers import sparse as forms
from benchmarks.planted import runner
from benchmarks.planted.sparse import Kind
from benchmarks.problems import programs, public, sparse
from benchmarks.problems.layers import battery_gradient
from jaxfp import Solver, Status

from .common import close, one_in, quietly, shared_path, slow


def highs(form):
    """The least value of a linear program with equalities, and where it is."""
    bounds = np.broadcast_arrays(form.lower, form.upper, form.cost)[:2]
    end = scipy.optimize.linprog(form.cost, None, None, form.rows, form.limit, np.transpose(bounds))
    return end.fun, end.x


def duality_gap(posed, x, mu):
    """For a convex problem, a bound on f(x) less the optimum, from tangents in float64."""
    with jax.enable_x64(True):
        x, mu = jax.tree.map(lambda a: np.asarray(a, float), (x, mu))
        both = zip(jax.tree.leaves(mu), jax.tree.leaves(posed["g"](x)), strict=True)
        slack = sum(np.sum(abs(a * b)) for a, b in both)
        slope = np.asarray(jax.grad(posed["f"])(x) + jax.vjp(posed["g"], x)[1](mu)[0])
        lower, upper = (
            np.where(posed.get(k, a) is None, -np.inf, posed.get(k, a) or 0)
            if np.ndim(posed.get(k, a)) == 0
            else posed[k]
            for k, a in (("lower", 0.0), ("upper", np.inf))
        )
        room = np.minimum(np.where(slope > 0, x - lower, upper - x), 1 + abs(x).max())
        worst = max(
            np.max(abs(a) if posed.get("equality") else a) for a in jax.tree.leaves(posed["g"](x))
        )
        return slack + np.sum(abs(slope) * room), worst


@pytest.mark.parametrize("name", one_in(3, list(programs.FAMILIES)))
def test_each_family_in_a_batch(name, float32):
    rng = np.random.default_rng(1)
    family = programs.FAMILIES[name](rng, 150)
    data = np.float32([family.draw(rng) for _ in range(16)])
    sols = jax.jit(jax.vmap(lambda a: jaxfp.minimize(**family.pose(a))))(data)
    assert sols.success.all() and (sols.solver == Solver.INTERIOR).all()
    sol = jax.tree.map(lambda a: a[3], sols)
    gap, violation = duality_gap(family.pose(data[3]), sol.x, sol.multiplier)
    assert gap < 1e-4 * abs(float(sol.fun)) and violation < 1e-5


@pytest.mark.versions
def test_every_lane_of_128_batteries_and_its_gradient(float32):
    rng = np.random.default_rng(0)
    family = programs.battery(rng, 144)
    prices, weights = np.float32([family.draw(rng) for _ in range(128)]), rng.normal(size=144)

    def loss(price):
        sol = jaxfp.minimize(**family.pose(price))
        return weights @ sol.x.ravel(), sol

    slopes, sols = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(prices)
    assert sols.success.all() and ((sols.x == 0) == sols.at_lower).all()
    for price, x, slope in zip(prices, np.array(sols.x), np.array(slopes), strict=True):
        close(slope, battery_gradient(family.form(price), x.ravel(), weights), 1e-4, 1e-4)
    assert abs(slopes).max() > 1


def test_a_week_without_wear_and_its_derivatives_where_prices_tie(float32):
    rng = np.random.default_rng(0)
    family, weights = programs.battery_without_wear(rng, 504), rng.normal(size=(3, 168))

    @jax.jit
    def solve(price):
        sol, pull = jax.vjp(lambda a: jaxfp.minimize(**family.pose(a)), price)
        zeros = jax.tree.map(
            lambda a: np.zeros(a.shape, jax.dtypes.float0) if a.dtype != "float32" else 0 * a, sol
        )
        return sol, pull(
            jaxfp.Solution(**vars(zeros) | {"x": jnp.asarray(weights), "fun": 1 + zeros.fun})
        )[0]

    for price in (family.draw(rng), np.repeat(np.tile([20.0, 60], 7), 12)):
        sol, slope = solve(np.float32(price))
        assert sol.success
        close(sol.fun, highs(family.form(price))[0])
        # A vertex does not move, and neither need a point among several that tie.
        close(slope, sol.x[0] - sol.x[1], 0, 1e-4)


def test_an_unstable_system():
    a, b = np.array([[2, 0.1], [0, 1.1]]), np.array([0.005, 0.1])

    def g(z):
        return z["x"] - jnp.vstack([jnp.array([1.0, 0]), z["x"][:-1]]) @ a.T - z["u"][:, None] * b

    start = {"x": jnp.zeros((20, 2)), "u": jnp.zeros(20)}
    box = {"lower": {"x": None, "u": -1}, "upper": {"x": None, "u": 1}}
    f = lambda z: jnp.sum(z["x"] ** 2) + 0.1 * z["u"] @ z["u"]  # noqa: E731
    powers = [np.linalg.matrix_power(a, t) for t in range(21)]
    effect = np.block(
        [[(powers[t - k] @ b * (k <= t))[:, None] for k in range(20)] for t in range(20)]
    )
    free = np.concatenate([p[:, 0] for p in powers[1:]])
    matrix, target = np.vstack([effect, 0.1**0.5 * np.eye(20)]), np.r_[-free, np.zeros(20)]
    least = 2 * scipy.optimize.lsq_linear(matrix, target, (-1, 1), "bvls", 1e-14).cost
    for x64 in (True, False):
        with jax.enable_x64(x64):
            sol = jaxfp.minimize(f, g, jax.tree.map(np.asarray, start), equality=True, **box)
            assert sol.success
            close(sol.fun, least, 1e-5)


def test_transport_with_marginals_over_twenty_decades(float32):
    rng = np.random.default_rng(0)
    costs = rng.random((20, 5, 6))
    supply, demand = (np.float64(jax.nn.softmax(50 * rng.random((20, k)))) for k in (5, 6))
    sols = jax.vmap(lambda *a: jaxfp.minimize(**sparse.transport(*a)))(costs, supply, demand)
    assert sols.success.all()
    for *data, value in zip(costs, supply, demand, sols.fun, strict=True):
        data[2] = data[2] * data[1].sum() / data[2].sum()
        close(value, highs(forms.transport(*data))[0], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("arcs", "reach"), [(1000, 300), (12_000, 10)])
def test_a_flow_on_a_random_graph(arcs, reach, float32):
    rng = np.random.default_rng(0)
    family = programs.flow(rng, arcs, reach)
    posed = family.pose(np.float32(family.draw(rng)))
    sol = jaxfp.minimize(**posed)
    gap, violation = duality_gap(posed, sol.x, sol.multiplier)
    assert sol.success and gap < 1e-4 * sol.fun and violation < 1e-5


FURTHER = "lp_SCFXM1 lp_AGG lp_GANGES lp_MAROS qp_QSCORPIO qp_DPKLO1 qp_QETAMACR".split()


@pytest.mark.parametrize("name", ["lp_AFIRO", *map(slow, FURTHER)])
def test_a_public_program(name, float32):
    posed, _, best = public.read(shared_path(f"programs/{name}.npz"))
    sol = jaxfp.minimize(**posed)
    assert sol.success and public.error(float(sol.fun), best) < 1e-6
    slack = ~posed["equality"] & (sol.constraint < -1e-3)
    assert (sol.multiplier[slack] == 0).all()


@pytest.mark.slow
def test_a_violation_as_small_as_rounding_may_be_worth_much(float32):
    """Its f is 1e-5 of its terms. Rounding its data moves the optimum by 1e-4."""
    posed, _, best = public.read(shared_path("programs/lp_MODSZK1.npz"))
    sol = quietly(jaxfp.minimize, **posed)
    assert public.error(float(sol.fun), best) < (2e-4 if sol.success else 1e-2)


@pytest.mark.parametrize("where", ["f", slow("g")])
def test_kinks_give_what_a_variable_for_each_distance_does(where):
    rng = np.random.default_rng(0)
    family, old = programs.smooth_caps(rng, 160), rng.random(160)
    f, g, x0 = family.pose(family.draw(rng)).values()

    def posed(x, distance):
        if where == "f":
            return f(x) + 3 * distance.sum(), g(x)
        return f(x), (g(x), distance.sum() - 40)

    def solve(old):
        return jaxfp.minimize(*(lambda x, k=k: posed(x, abs(x - old))[k] for k in (0, 1)), x0)

    sol, change = jax.jit(lambda old: jax.jvp(solve, (old,), (old,)))(old)
    smooth = jaxfp.minimize(
        lambda z: posed(*z)[0],
        lambda z: (posed(*z)[1], z[0] - old - z[1], old - z[0] - z[1]),
        jnp.ones((2, 160)),
    )
    assert sol.success and smooth.success and sol.solver == Solver.INTERIOR
    close(sol.x, smooth.x[0], 0, 1e-6)
    held = sol.x == old
    assert held.sum() > 5
    close(change.x[held], old[held])


@pytest.mark.slow
def test_a_tariff_with_several_steps():
    rng = np.random.default_rng(0)
    family, steps = programs.battery_without_wear(rng, 72), np.array([0.2, 0.5, 0.7])
    price = family.draw(rng)
    posed, form = family.pose(price), family.form(price)
    sol = jaxfp.minimize(
        **posed | {"f": lambda x: posed["f"](x) + 8 * jax.nn.relu(x[0, :, None] - steps).sum()}
    )
    rows = np.hstack([form.rows.toarray(), *[form.rows.toarray()[:, :24]] * 3])
    upper = np.r_[np.full(24, 0.2), form.upper[24:], np.repeat([0.3, 0.2, 0.3], 24)]
    cost = np.r_[form.cost, price + 8, price + 16, price + 24]
    assert sol.success and sol.solver == Solver.INTERIOR
    close(sol.fun, highs(form._replace(rows=rows, upper=upper, cost=cost))[0])


@pytest.mark.parametrize("n", [6, slow(90)])
def test_an_even_split_that_is_a_saddle(n):
    sol = jaxfp.minimize(
        lambda x: -jnp.sum(x**2),
        lambda x: x.reshape(-1, 2).sum(1) - 1,
        jnp.full(n, 0.5),
        equality=True,
    )
    assert sol.solver == Solver.INTERIOR and sol.success
    close(np.sort(sol.x.reshape(-1, 2)), [[0, 1]] * (n // 2), 0, 1e-12)


def test_each_lane_has_its_own_status_and_history():
    def solve(limit, cost, upper):
        def g(x):
            return jnp.array([1 - x[0] - x[1], x[0] + x[1] - limit, x[0] - x[2]])

        options = {"upper": upper, "history": True, "max_steps": 60}
        return jaxfp.minimize(lambda x: x[0] + 2 * x[1] + cost * x[2], g, jnp.zeros(3), **options)

    lanes = [(2, 0.5, 9), (0.5, 0.5, 9), (2, -1, np.inf), (np.nan, 1, 9), (2, 1, -1)]
    sols = jax.vmap(solve)(*np.transpose(lanes))
    names = "SUCCESS INFEASIBLE UNBOUNDED NONFINITE INVALID_BOUNDS".split()
    assert [Status(int(a)).name for a in sols.status] == names
    close(sols.x[0], [1, 0, 1], 0, 1e-12)
    assert (sols.multiplier[1] != 0).tolist() == [True, True, False]
    assert np.isfinite(sols.history.fun[0]).sum() == sols.nit[0] + 1


@pytest.mark.slow
def test_traced_indices_beyond_a_dense_factor():
    rng, n = np.random.default_rng(0), 4000
    worth, group = rng.lognormal(size=n), rng.permutation(n) // 2

    @jax.jit
    def solve(group):
        def g(x):
            return segment_sum(x, group, n // 2) - 1

        return jaxfp.minimize(lambda x: jnp.log(jnp.sum(worth / x)), g, jnp.ones(n))

    sol = solve(group)
    assert sol.success and sol.solver == Solver.INTERIOR
    close(sol.x, np.sqrt(worth) / np.bincount(group, np.sqrt(worth))[group])


@pytest.mark.slow
def test_a_battery_in_float32_is_right_or_says_not(float32):
    rng = np.random.default_rng(0)
    family = programs.battery_without_wear(rng, 72)
    prices = np.array([family.draw(rng) for _ in range(8)])
    sols = jax.vmap(lambda a: quietly(jaxfp.minimize, **family.pose(a), dtype=jnp.float32))(prices)
    best = np.array([highs(family.form(a))[0] for a in prices])
    assert sols.success.sum() >= 6
    close(sols.fun[sols.success], best[sols.success], 1e-3)


@pytest.mark.parametrize("curved", [slow(False), True])
def test_planted_coupled_problems(curved):
    kind = Kind(100, 80, True, curved)
    assert all(runner.trial(kind, [p]).right for p in kind.draw(3, 20))


@pytest.mark.parametrize(
    ("n", "rows", "numbers"), [(100, 80, [127]), slow(400, 300, [14, 19, 23, 24])]
)
def test_rows_that_force_their_variables_to_zero(n, rows, numbers):
    """Such a row is a part of the conflict in the first case, and binds in the others."""
    kind = Kind(n, rows, True, True)
    problems = kind.draw(2030, max(numbers) + 1)
    assert all(runner.trial(kind, [problems[k]]).right for k in numbers)


def test_the_slope_at_a_pole_of_a_row_excuses_no_violation():
    """The first face that this problem tries puts a variable on a pole."""
    kind = Kind(100, 80, True, True)
    sol, right, _ = runner.trial(kind, kind.draw(0, 91)[90:])
    assert right and np.isfinite(sol.constraint).all()


def test_a_battery_that_starts_all_but_empty():
    rng = np.random.default_rng(0)
    family = programs.battery_without_wear(rng, 72)
    price, levels = family.draw(rng), np.array([1e-2, 1e-6, 1e-12, 0])
    posed, form = family.pose(price), family.form(price)

    def plan(level):
        def g(x):
            return posed["g"](x).at[0].add(programs.CAPACITY / 2 - level)

        return jaxfp.minimize(**posed | {"g": g})

    sols = jax.vmap(plan)(levels)
    assert sols.success.all() and sols.nit.max() < 30
    close(sols.fun, [highs(form._replace(limit=np.eye(1, 24)[0] * a))[0] for a in levels])
