"""What must hold on any problem, tried on random ones whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfp
from benchmarks.planted import hard, one_row, rows, runner, tables
from benchmarks.problems import families

from .common import close, one_in, slow, solved, within

N = 5
CURVATURES = ["exact", "secant"]
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@jax.jit
def solve(p, x0, order, scale):
    """The planted problem in variables y = x[order] * scale, with its answer mapped back."""

    def x_of(y):
        return (y / scale)[order.argsort()]

    start, lower, upper = (a[order] * scale for a in (x0, p.lower, p.upper))
    sol = jaxfp.minimize(
        lambda y: p.f(x_of(y)), lambda y: p.g(x_of(y)), start, lower=lower, upper=upper
    )
    return x_of(sol.x), sol


def problem(seed):
    return one_row.plant(np.random.default_rng(seed), N, coupled=seed % 2, equality=False)


@seeded
@given(
    st.integers(0, 10_000),
    st.permutations(range(N)),
    st.lists(st.integers(-20, 20), min_size=N, max_size=N),
)
@pytest.mark.slow
def test_permuting_and_rescaling_change_nothing(seed, order, exponents):
    p = problem(seed)
    x, sol = solve(p, p.x0, np.array(order), 2.0 ** np.array(exponents))
    assert sol.success
    assert one_row.Kind(N, "coupled", "curved").error(p, x, sol.multiplier) <= 1e-6


@seeded
@given(st.integers(0, 10_000))
def test_a_solution_is_accepted_as_a_start_within_two_evaluations(seed):
    p, same = problem(seed), (np.arange(N), np.ones(N))
    x = solve(p, p.x0, *same)[0]
    again, sol = solve(p, x, *same)
    assert sol.success and sol.nfev <= 2
    close(again, x, 0)


def test_a_batch_equals_its_solo_solves():
    batch = families.batch("posynomial", 10, 8)
    together = jax.vmap(lambda model: model.solve())(batch)
    for lane in range(8):
        alone = jax.tree.map(lambda a, lane=lane: a[lane], batch).solve()
        close(together.x[lane], alone.x, 1e-9)
        assert together.nfev[lane] == alone.nfev


@pytest.mark.parametrize("curvature", CURVATURES)
@pytest.mark.parametrize(
    ("structure", "constraint"),
    [
        ("separable", "curved"),
        slow("separable", "equality"),
        ("coupled", "curved"),
        slow("unproven", "linear"),
        slow("branching", "curved"),
    ],
)
def test_a_slice_of_the_stress_run(structure, constraint, curvature):
    kind = one_row.Kind(N, structure, constraint)
    _, right, false = runner.trial(kind, kind.draw(0, 200), curvature)
    assert not false.any() and right.mean() >= 0.999


@pytest.mark.parametrize("curvature", CURVATURES)
@pytest.mark.parametrize(
    "name", ["slopes with a common part", "equal S-curves, unproven", slow("free variables")]
)
def test_a_slice_of_the_hard_kinds(name, curvature):
    kind = (hard.KINDS | tables.KINDS)[name]
    _, right, false = runner.trial(kind, kind.draw(1, 200), curvature)
    assert not false.any() and right.mean() >= 0.99


@pytest.mark.slow
def test_a_bound_beside_a_narrow_valley_does_not_hide_its_fall():
    """Only one fit in thousands pauses so near a bound."""
    kind = hard.KINDS["fit to a common trend"]
    _, right, false = runner.trial(kind, kind.draw(48, 5000), "secant")
    assert not false.any() and right.mean() >= 0.999


@pytest.mark.parametrize("curvature", ["exact", slow("secant")])
def test_a_slice_of_the_stress_run_with_more_rows_than_variables(curvature):
    kind = rows.Kind(n=3, rows=8, equalities=1, coupled=False, curved=True)
    _, right, false = runner.trial(kind, kind.draw(0, 400), curvature)
    assert not false.any() and right.mean() >= 0.99


@pytest.mark.slow
def test_rows_that_leave_no_interior_do_not_hide_f_behind_their_multipliers():
    """Two rows oppose each other in every variable but one, which they hold on its bound."""
    kind = rows.Kind(n=4, rows=2, equalities=0, coupled=False, curved=False)
    sol, right, false = runner.trial(kind, kind.draw(7, 700), "secant")
    assert right[448] and sol.nfev[448] < 20 and not false.any()


def test_newton_stops_where_only_rounding_has_broken_the_ties():
    kind = rows.Kind(n=130, rows=4, equalities=1, coupled=True, curved=False)
    sol, right, _ = runner.trial(kind, kind.draw(18, 47)[45:])
    assert right.all() and (sol.solver == jaxfp.Solver.NEWTON).all() and sol.nit.max() < 200


def test_secants_stop_on_a_flat_face_that_rounding_has_tilted():
    """One in eleven gives up, and the last digit of any step decides which."""
    kind = rows.Kind(n=130, rows=4, equalities=1, coupled=True, curved=False)
    sol, right, false = runner.trial(kind, kind.draw(3000, 20), "secant")
    assert right.sum() >= 16 and not false.any() and np.median(sol.nit) < 200


@pytest.mark.slow
def test_secants_keep_a_penalty_on_rows_whose_multipliers_vanish_beside_a_pole():
    kind = rows.Kind(n=130, rows=4, equalities=1, coupled=False, curved=True)
    _, right, false = runner.trial(kind, kind.draw(5000, 200), "secant")
    assert right.mean() > 0.92 and not false.any()


@pytest.mark.slow
def test_secants_start_afresh_when_they_stall():
    kind = rows.Kind(n=12, rows=5, equalities=2, coupled=True, curved=True)
    assert runner.trial(kind, kind.draw(5000, 452)[57::394], "secant").right.all()


def test_rows_that_conflict_with_the_bounds_only_by_rounding():
    kind = rows.Kind(n=4, rows=2, equalities=0, coupled=False, curved=False)
    assert runner.trial(kind, kind.draw(18, 247)[32::214], "secant").right.all()


@pytest.mark.slow
def test_the_curvature_of_multipliers_that_have_fallen_excuses_no_slope():
    """From these far starts they fall by ten orders in one step, while x stands still."""
    kind = rows.Kind(n=40, rows=30, equalities=6, coupled=True, curved=True)
    problems = kind.draw(10, 495)[297::197]
    sol = runner.trial(kind, problems, dtype="float64").sol
    assert sol.success.all()
    close(sol.fun / np.array([p.f(p.x) for p in problems]), 1)


def test_the_judge_rejects_a_wrong_answer():
    kind = one_row.Kind(N, "separable", "curved")
    problems = kind.draw(0, 200)
    assert all(kind.error(p, p.x, p.mu) < 1e-9 for p in problems)
    assert np.mean([kind.error(p, p.x + 1e-3 * p.unit, p.mu) > 1e-6 for p in problems]) > 0.97


@pytest.mark.parametrize("n", [10, slow(200)])
@pytest.mark.parametrize("curvature", CURVATURES)
def test_evaluations_on_posynomials(n, curvature):
    for seed in range(10):
        model = families.instance("posynomial", n, seed)
        sol = model.solve(history=True, method=jaxfp.Adaptive(curvature))
        assert sol.success
        assert families.evaluations_until(families.Goal.at(model, sol.x), sol) <= 20


@pytest.mark.parametrize("n", [10, slow(10_000)])
@pytest.mark.parametrize("family", one_in(3, families.SEPARABLE))
def test_evaluations_on_separable_families(family, n):
    for seed in range(10):
        model = families.instance(family, n, seed)
        exact, secant = model.solve(), model.solve(method=jaxfp.Adaptive("secant"))
        assert exact.success and exact.nfev == 2
        assert secant.success and secant.nit <= 5 and secant.nfev == secant.nit + 2  # one probe
        close(exact.x, secant.x, atol=1e-7)


def test_one_step_is_exact_for_mixed_powers_and_directions():
    rng = np.random.default_rng(0)
    x, price = rng.uniform(0.2, 5, 50), rng.uniform(0.5, 2, 50) * rng.choice([-1, 1], 50)
    power = np.where(price > 0, -rng.uniform(0.5, 6, 50), rng.uniform(1.5, 4, 50))
    weight = -3 * price / (power * x ** (power - 1))
    sol = jaxfp.minimize(lambda y: weight @ y**power, lambda y: price @ (y - x), np.ones(50))
    solved(sol, x, 3, 1e-10)
    assert sol.nfev == 2


def test_stiff_low_rank_coupling_with_many_bounds_active():
    """A portfolio under a factor model, with returns that make a chosen x optimal."""
    n = 120
    for seed in range(3):
        rng = np.random.default_rng(seed)
        factors, own = rng.normal(size=(8, n)), 10 ** rng.uniform(-3, -1, n)
        risk = factors.T @ factors + np.diag(own)
        x = rng.dirichlet(np.ones(n)) * (rng.random(n) < 0.6)
        returns = risk @ x + 0.1 - (x == 0) * rng.uniform(1e-4, 1e-2, n)
        sol = jaxfp.minimize(
            lambda y, risk, returns: y @ risk @ y / 2 - returns @ y,
            within(x.sum()),
            np.full(n, 1 / n),
            (risk, returns),
            equality=True,
        )
        assert sol.success
        close(sol.x, x, atol=1e-6)
        assert (sol.at_lower == (x == 0)).all()


def test_a_thousand_interior_minima_come_to_rest_together():
    rng = np.random.default_rng(0)
    x, power = 10 ** rng.uniform(-1, 1, 1000), rng.uniform(0.5, 4, 1000)
    sol = jaxfp.minimize(
        lambda y: jnp.sum((x / y) ** power / power + y / x), within(1e5), np.ones(1000)
    )
    solved(sol, x, 0)


@pytest.mark.slow
def test_separability_is_found_without_a_proof():
    model = families.instance("search", 1000)
    sol = jaxfp.minimize(
        lambda x: model.f(x[::-1]) + 0 * x.sum() ** 2,
        model.g,
        model.x0,
        method=jaxfp.Adaptive("secant"),
    )
    assert sol.nfev <= 6
    close(sol.x[::-1], model.solve().x, atol=1e-9)
