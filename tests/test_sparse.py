"""Very many sparse rows, which are known only by their products."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.ops import segment_sum

import jaxfp
from benchmarks.peers import sparse as sparse_peers
from benchmarks.planted import runner
from benchmarks.planted.sparse import Kind
from benchmarks.problems import sparse
from jaxfp import Status, plot

from .common import close, quietly, slow, solved

GROUPS, SIZE = 1100, 3
RNG = np.random.default_rng(0)
A, BUDGETS = RNG.lognormal(size=(GROUPS, SIZE)), RNG.uniform(1, 9, GROUPS)
GROUP = np.arange(A.size) // SIZE
MEMBERS = np.c_[GROUP, np.arange(A.size)]
TOTALS = {
    "segment_sum": lambda x: segment_sum(x.ravel(), GROUP, GROUPS),
    "sum": lambda x: x.sum(1),
    "indexing": lambda x: x.ravel()[MEMBERS[:, 1].reshape(A.shape)] @ jnp.ones(SIZE, x.dtype),
    "diff": lambda x: jnp.diff(jnp.cumsum(x)[SIZE - 1 :: SIZE], prepend=0),
    "BCOO": lambda x: BCOO((np.ones(A.size), MEMBERS), shape=(GROUPS, A.size)) @ x.ravel(),
    "scan": lambda x: jax.lax.scan(lambda total, part: (total + part, None), 0 * x[:, 0], x.T)[0],
}


def shares(a, budgets):
    """The answer: Neyman's allocation within each group."""
    return budgets[:, None] * jnp.sqrt(a) / jnp.sqrt(a).sum(1, keepdims=True)


def grouped(a=None, budgets=None, totals=TOTALS["sum"], outer=lambda f: f, **options):
    a, budgets = A if a is None else a, BUDGETS if budgets is None else budgets
    return jaxfp.minimize(
        lambda x: outer(jnp.sum(a / x)), lambda x: totals(x) - budgets, jnp.ones_like(a), **options
    )


@pytest.mark.versions
@pytest.mark.parametrize("way", ["segment_sum", *map(slow, ["BCOO", "indexing", "diff", "scan"])])
def test_each_way_of_writing_rows(way):
    solved(grouped(totals=TOTALS[way]), shares(A, BUDGETS), (np.sqrt(A).sum(1) / BUDGETS) ** 2)


@pytest.mark.slow
def test_rows_in_any_units_and_some_that_say_nothing():
    unit = 10 ** RNG.uniform(-9, 9, GROUPS)

    def g(x):
        over = x["p"].sum(1) + x["q"] - BUDGETS
        return {"own": over * unit, "again": 2 * over, "all": over.sum(), "empty": jnp.zeros(5)}

    start = {"p": jnp.zeros((GROUPS, 2)), "q": jnp.zeros(GROUPS)}
    sol = jaxfp.minimize(lambda x: jnp.sum(A / jnp.c_[x["p"], x["q"]]), g, start)
    assert sol.success and sol.multiplier["own"].shape == (GROUPS,)
    close(np.c_[sol.x["p"], sol.x["q"]], shares(A, BUDGETS))


@pytest.mark.parametrize("outer", [lambda f: f, slow(jnp.log)], ids=["separable", "coupled"])
def test_a_batch_and_its_gradient_with_one_bad_lane(outer):
    weight = RNG.normal(size=A.shape)

    def loss(a, budgets):
        sol = grouped(a, budgets, outer=outer, lower=1e-3)
        return jnp.sum(weight * sol.x), sol

    budgets = np.array([BUDGETS, 3 * BUDGETS, np.where(np.arange(GROUPS) == 7, 1e-3, BUDGETS)])
    slopes, sols = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (None, 0)))(A, budgets)
    assert sols.status.tolist() == [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE]
    assert "g[7] cannot be met" in jax.tree.map(lambda a: a[2], sols).message
    for lane in range(2):
        close(sols.x[lane], shares(A, budgets[lane]))
        expected = jax.grad(lambda *a: jnp.sum(weight * shares(*a)), (0, 1))(A, budgets[lane])
        for actual, wanted in zip(slopes, expected, strict=True):
            close(actual[lane], wanted, 1e-5, 1e-7)


@pytest.mark.slow
def test_a_variance_limit_for_each_domain_and_its_derivative():
    def cheapest(a, limits):
        return jaxfp.minimize(jnp.sum, lambda x: jnp.sum(a / x, 1) - limits, jnp.zeros_like(a)).x

    def closed_form(a, limits):
        return jnp.sqrt(a) * (jnp.sqrt(a).sum(1) / limits)[:, None]

    data, change = (A, BUDGETS), (A * RNG.normal(size=A.shape), RNG.normal(size=GROUPS))
    expected = jax.jvp(closed_form, data, change)
    actual = jax.jit(lambda *a: jax.jvp(cheapest, *a))(data, change)
    close(actual[0], expected[0])
    close(actual[1], expected[1], 1e-5, 1e-6)


@pytest.mark.slow
def test_second_derivatives():
    def along(solve):
        return jax.jacfwd(jax.grad(lambda t: jnp.sum(solve(A**t, BUDGETS * t) ** 2)))(1.0)

    close(along(lambda *a: grouped(*a).x), along(shares), 1e-5)


def sinkhorn(cost, supply, demand):
    def fit(table, _):
        table *= (supply / (table.sum(1) + 1e-100))[:, None]
        return table * (demand / (table.sum(0) + 1e-100)), None

    return jax.lax.scan(fit, jnp.exp(-cost), length=2000)[0]


@pytest.mark.slow
def test_a_table_whose_margins_are_redundant_and_partly_zero():
    cost, supply, demand = sparse.draw_table(np.random.default_rng(1), 2500)
    supply[:3] = demand[5] = 0
    weight = RNG.normal(size=cost.shape)

    def through(solve):
        def loss(cost, scale):
            x = solve(cost, supply * scale, demand * (supply @ scale) / demand.sum())
            return jnp.sum(weight * x), x

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(cost / 5, np.ones(50))

    actual, expected = through(lambda *a: jaxfp.minimize(**sparse.table(*a)).x), through(sinkhorn)
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        close(a, b, 1e-5, 1e-8)


@pytest.mark.slow
def test_a_transport_problem_is_highs_answer():
    data = sparse.draw_table(np.random.default_rng(2), 2500)
    form = sparse_peers.transport(*data)
    expected = scipy.optimize.linprog(form.cost, A_eq=form.rows, b_eq=form.limit)
    sol = jaxfp.minimize(**sparse.transport(*data))
    assert sol.success
    close(sol.x.ravel(), expected.x, 1e-6, 1e-7)


@pytest.mark.slow
def test_jobs_meet_their_dual_bound():
    speed, machines = sparse.draw_jobs(np.random.default_rng(0), 4400)
    sol = jaxfp.minimize(**sparse.jobs(speed, machines))
    assert sol.success and max(g.max() for g in sol.constraint) < 1e-6
    # At given prices, a job would buy one unit of money's worth of its best machine.
    own, shared = sol.multiplier
    bound = np.sum(1 - np.log(np.max(speed / (own[:, None] + shared), 1)))
    close(sol.fun, bound - own.sum() - shared @ machines, 1e-7)


@pytest.mark.slow
def test_the_message_counts_the_rows_at_fault_and_the_plots_stay_readable():
    budgets = np.where(np.arange(GROUPS) % 20 == 0, 0.2, BUDGETS)
    budgets[40] = 0.01
    sol = quietly(grouped, budgets=budgets, lower=0.1, history=True, max_steps=20)
    assert sol.status == Status.INFEASIBLE and sol.nit < 8
    assert np.flatnonzero(sol.multiplier).tolist() == list(range(0, GROUPS, 20))
    assert "55 of the 1,100 constraints" in sol.message and len(repr(sol)) < 1200
    assert sol.message.count("g[") == 6 and "worst are g[40]," in sol.message

    sol = grouped(lower=0.001, history=True, max_steps=20)
    names = [a.get_text() for a in plot.constraints(sol).axes[0].get_yticklabels()]
    assert len(names) == 20 and names[0] == f"g[{np.argmax(np.sqrt(A).sum(1) / BUDGETS)}]"
    assert len(plot.convergence(sol).axes[1].lines) == 20


@pytest.mark.parametrize("name", ["budgets", slow("jobs")])
@pytest.mark.slow
def test_memory_does_not_grow_with_rows_times_variables(name):
    family, n = sparse.FAMILIES[name], 200_000
    data = family.draw(np.random.default_rng(0), n)
    tracemalloc.start()
    lowered = jax.jit(lambda *a: jaxfp.minimize(**family.pose(*a))).lower(*data)
    traced = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(traced, lowered.compile().memory_analysis().temp_size_in_bytes) < 100 * 8 * n


def test_routes_with_dense_rows_refuse_before_they_allocate():
    x0, limit = np.ones(200_000), r"200,000 constraints.*limit is 1,000"
    with pytest.raises(ValueError, match=f"{limit} with gradients alone"):
        jaxfp.minimize(jnp.sum, lambda x: x - 1, x0, method=jaxfp.Adaptive("secant"))
    with pytest.raises(ValueError, match=limit):
        jaxfp.minimize(jnp.sum, jaxfp.black_box(lambda x: x - 1), x0)
    with pytest.raises(ValueError, match=f"{limit} for resizer"):
        jaxfp.resizer(lambda x: x - 1).init(x0)
    for rows, text in ((len(x0), f"{limit} through SciPy"), (1000, "store it densely")):
        constraint = scipy.optimize.LinearConstraint(scipy.sparse.eye(rows, len(x0)), ub=1)
        with pytest.raises(ValueError, match=text):
            scipy.optimize.minimize(np.sum, x0, method=jaxfp.scipy_method, constraints=constraint)


@pytest.mark.parametrize("curved", [slow(False), True])
def test_planted_problems(curved):
    kind = Kind(400, 300, False, curved)
    assert runner.trial(kind, kind.draw(7, 12), dtype="float64").right.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed", "numbers"),
    [
        (Kind(1200, 100, False, True), 2032, [67]),
        (Kind(1200, 100, False, True), 18, [1, 65, 100]),
        (Kind(1200, 100, False, False), 18, [15, 32]),
        (Kind(1600, 1200, False, False), 18, [0, 1, 3, 4, 8]),
        (Kind(200, 600, False, False), 2032, [45]),
        (Kind(200, 600, False, False), 18, [24, 56]),
    ],
)
def test_ties_and_conflicts_that_rounding_makes(kind, seed, numbers):
    problems = kind.draw(seed, max(numbers) + 1)
    assert runner.trial(kind, [problems[k] for k in numbers]).right.all()
