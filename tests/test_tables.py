"""Models take data as users hold it. All of this is in float32, where integers overflow soonest."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxfp
from jaxfp import Status, problems
from jaxfp.problems import Calibration, Sampling, round_allocation

from .common import close, one_in, quietly, shared_path, slow, solved

pytestmark = pytest.mark.usefixtures("float32")
SIZE, DEVIATION = [215, 65, 252], [26, 10, 7]
NEYMAN = 100 * np.multiply(SIZE, DEVIATION) / np.dot(SIZE, DEVIATION)
FORMS = {
    "list": list,
    "uint8": lambda a: np.array(a, np.uint8),
    "int16": lambda a: jnp.array(a, jnp.int16),
    "float16": lambda a: np.array(a, np.float16),
    "column": lambda a: np.array(a)[:, None],
    "series": pd.Series,
    "nullable": lambda a: pd.Series(a, dtype="Int64"),
    "objects": lambda a: pd.Series(a, dtype=object),
    "frame": pd.DataFrame,
    "polars": pl.Series,
    "polars frame": lambda a: pl.DataFrame({"a": a}),
    "dict": lambda a: dict(enumerate(a)),
}


@pytest.mark.parametrize("form", one_in(2, FORMS.values()), ids=FORMS)
def test_every_form_gives_the_answer_of_clean_floats(form):
    solved(Sampling(form(SIZE), DEVIATION, 100).solve(), NEYMAN, rtol=1e-4)
    solved(Sampling(SIZE, form(DEVIATION), [100]).solve(), NEYMAN, rtol=1e-4)


@pytest.mark.slow
def test_products_of_whole_numbers_do_not_overflow():
    model = problems.MultivariateSampling([1000, 2000], [[100], [200]], [[70], [140]], 0.02)
    flat = problems.MultivariateSampling([1000, 2000], [100, 200], [70, 140], 0.02)
    whole = jax.tree.map(lambda a: jnp.asarray(a, int) if np.ndim(a) else a, model)
    for each in (model, flat, pickle.loads(pickle.dumps(whole))):
        solved(each.solve(), [170.02, 680.08], rtol=1e-4)
    model = problems.Inventory([1_000_000, 200_000], 5000, 2, 1, 10**6)
    solved(jax.jit(lambda m: m.solve())(model), [70710.7, 31622.8], rtol=1e-4)
    model = Calibration(np.full(4, 10**9), np.ones((4, 1), int), np.array([5_100_000_000]))
    solved(model.solve(), np.full(4, 1.275e9), rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sampling(SIZE, [1, 2], 9), r"deviation has the shape \(2,\).*size has .*\(3,\)"),
        (lambda: Sampling(SIZE, np.ones((3, 3)), 9), r"deviation has the shape \(3, 3\)"),
        (lambda: Sampling(SIZE, DEVIATION, [9, 9, 9]), "budget must be one number"),
        (lambda: Sampling(SIZE, [[1, 2], [3]], 9), "deviation must be a full array"),
        (lambda: Sampling(SIZE, ["1", "2", "3"], 9), "deviation must hold real numbers"),
        (lambda: Sampling(SIZE, None, 9.0), "deviation must hold real numbers"),
        (
            lambda: Calibration([1, 1, 1], np.ones((3, 2)), 5),
            r"totals has the shape \(\).*\(3, 2\)",
        ),
        (lambda: Calibration([1, 1, 1], np.ones((2, 3)), [5, 5]), "auxiliary has the shape"),
        (lambda: problems.Inventory([1, 2], 1, [1, 2, 3], 1, 9), "holding_cost has the shape"),
        (lambda: problems.MultivariateSampling(SIZE, np.ones((2, 3)), 1, 0.1), "mean has the"),
    ],
)
def test_what_does_not_fit_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make().solve()


def test_bars_that_are_counted_from_one_are_refused():
    truss = problems.Truss.grid(1, 1, np.ones((4, 2)))
    close(truss.replace(bars=np.asarray(truss.bars, float)).lengths, truss.lengths)
    with pytest.raises(ValueError, match="from 0 to 3"):
        problems.StiffestTruss(truss.replace(bars=truss.bars + 1), 1, 0.1).solve()
    with pytest.raises(ValueError, match=r"min_area has the shape \(2,\)"):
        problems.StiffestTruss(truss, 1, [0.1, 0.1]).solve()


def test_labels_are_matched():
    size, deviation = pd.Series([1000, 2000, 3000], list("abc")), pd.Series([1, 2, 3], list("abc"))
    model = Sampling(size, deviation[::-1], 140)
    solved(model.solve(), [10, 40, 90], rtol=1e-4)
    close(model.replace(most={"c": 50, "a": 99, "b": 98}).upper, [99, 98, 50])
    with pytest.raises(ValueError, match="deviation lacks 'c', which size has; size lacks 'd'"):
        Sampling(size, deviation.rename({"c": "d"}), 140)
    with pytest.raises(ValueError, match="deviation repeats 'a'"):
        Sampling(size, pd.concat([deviation, deviation[:1]]), 140)


@pytest.mark.slow
def test_the_columns_of_a_polars_table_are_matched():
    columns = pl.DataFrame({"people": [1, 1], "income": [10, 30]})
    for totals in ({"income": 90, "people": 5}, pl.DataFrame({"income": [90], "people": [5]})):
        solved(Calibration(1, columns, totals).solve(), [3, 2])
    with pytest.raises(ValueError, match="lacks 'income'"):
        Calibration(1, columns, {"pay": 90, "people": 5})


def test_a_start_and_bounds_are_matched_by_label():
    x0, cap = pd.Series(1.0, ["tv", "radio", "search"]), {"radio": 10, "search": 10, "tv": 1.5}

    def solve(x0, upper):
        def f(x):
            return jnp.sum(np.array([9, 1, 4]) / jax.tree.leaves(x)[0])

        return jaxfp.minimize(f, lambda x: jax.tree.leaves(x)[0].sum() - 6, x0, upper=upper)

    solved(solve(x0, pd.Series(cap)), [1.5, 1.5, 3])
    solved(solve(x0, cap), [1.5, 1.5, 3])
    close(solve({"a": x0}, {"a": pd.Series(cap)}).x["a"], [1.5, 1.5, 3])
    with pytest.raises(ValueError, match="upper lacks 'tv'"):
        solve(x0, pd.Series(cap).rename({"tv": "TV"}))
    model = Sampling(x0 * 100, pd.Series([3, 1, 2], x0.index), 6, least=0.1)
    solved(model.solve(upper=pd.Series(cap)), [1.5, 1.5, 3])
    close(model.replace(cost=[1, 0, 0]).spend(pd.Series(cap)), 1.5)


def test_labels_are_matched_on_both_axes():
    rng, strata = np.random.default_rng(0), list("abcd")
    mean, deviation = (pd.DataFrame(rng.uniform(1, 2, (4, 2)), strata, ["u", "v"]) for _ in "md")
    domains = pd.DataFrame([[1, 1, 0, 0], [0, 1, 1, 1]], ["north", "south"], strata) == 1
    size, x = pd.Series([100, 200, 300, 400], strata), np.arange(10.0, 14)

    def g(size, mean, deviation, cv, domains):
        return problems.MultivariateSampling(size, mean, deviation, cv, domains=domains).g(x)

    def plain(cv):
        return g(*map(np.asarray, (size, mean, deviation, cv, domains)))

    turned = size, mean[::-1], deviation.iloc[::-1, ::-1]
    close(g(*turned, {"v": 0.2, "u": 0.1}, domains.iloc[:, ::-1]), plain([0.1, 0.2]))
    close(g(*turned, {"south": 0.2, "north": 0.1}, domains), plain([[0.1], [0.2]]))
    close(g(size, mean, deviation.add_prefix("sd "), 0.1, domains), plain(0.1))


def test_a_batch_may_be_built_with_the_constructor():
    batch = Sampling(SIZE, DEVIATION, [100, 50])
    for axes in (
        Sampling(None, None, 0, cost=None, least=None),
        jax.tree.map(lambda _: None, batch).replace(budget=0),
    ):
        close(jax.vmap(lambda m: m.x0, (axes,))(batch).sum(1), [100, 50])
    slope = jax.grad(lambda m: m.g(m.size))(Sampling(SIZE, DEVIATION, 100))
    close(slope.size, np.ones(3))


@pytest.mark.slow
def test_replicate_weights_of_zero_stay_zero():
    groups, design = np.eye(2)[[0, 1, 0, 1, 0]], np.array([[10, 20, 30, 20, 0], [0, 5, 5, 5, 10]])
    wanted = [[15, 25, 45, 25, 0], [0, 25, 20, 25, 40]]
    solved(Calibration(design[0], groups, [60, 50]).solve(), wanted[0], rtol=1e-4)
    sparse = Calibration(design[0], scipy.sparse.csr_array(groups), [60, 50], distance="linear")
    close(jax.vmap(lambda w: sparse.replace(weights=w).solve().x)(design), wanted, 1e-4)


def test_a_total_of_many_equal_weights_is_accurate():
    model = Calibration.from_margins(50.1, {"all": [0] * 200_000}, {"all": {0: 10_020_000}})
    assert abs(model.g(model.x0)["all", 0]) < 100


def survey():
    rng = np.random.default_rng(0)
    labels = {"sex": ["f", "m"], "age": ["young", "old"], "region": [1, 2, 3]}
    table = pd.DataFrame({k: rng.choice(v, 300) for k, v in labels.items()}, np.arange(300) + 500)
    table["age"] = table["age"].astype("category")
    table["design"] = rng.uniform(30, 70, 300)
    known = table["design"] * rng.uniform(0.5, 3, 300)
    crossed = known.groupby([table["age"], table["sex"]]).sum()
    return table, {("sex", "age"): crossed, "region": dict(known.groupby(table["region"]).sum())}


@pytest.mark.slow
def test_margins_give_the_weights_of_proportional_fitting():
    table, margins = survey()
    weights, crossed = table["design"].copy(), margins["sex", "age"]
    for _ in range(100):
        ratios = pd.Series(margins["region"]) / weights.groupby(table["region"]).sum()
        weights *= table["region"].map(ratios)
        ratios = crossed / weights.groupby([table["age"], table["sex"]]).sum()
        weights *= ratios[list(zip(table["age"], table["sex"], strict=True))].to_numpy()
    sol = Calibration.from_margins("design", table, margins).solve()
    solved(sol, weights, rtol=1e-4)
    assert abs(sol.constraint["region", 2]) < 1
    margins["sex", "age"] = crossed.unstack()
    model = Calibration.from_margins(table["design"], table[::-1], margins)
    solved(model.solve(), weights[::-1], rtol=1e-4)
    plain = pl.DataFrame({name: column.tolist() for name, column in table.items()})
    solved(Calibration.from_margins("design", plain, margins).solve(), weights, rtol=1e-4)
    with pytest.raises(
        ValueError, match=r"no column 'sx'\. It has 'sex', 'age', 'region', 'design'"
    ):
        Calibration.from_margins("design", plain, {("sx", "age"): crossed})


def test_margins_that_rounding_parts_have_modest_multipliers():
    sol = Calibration.from_margins("design", *survey()).solve()
    assert sol.success and sol.nit <= 2 and np.abs(sol.multiplier).max() < 2


@pytest.mark.slow
def test_margins_under_vmap_and_grad():
    table = {"group": list("ababa")}

    def weights(design, total):
        return Calibration.from_margins(design, table, {"group": {"a": total, "b": 50}}).solve().x

    design = jnp.array([[10.0, 20, 30, 20, 0], [0, 5, 5, 5, 10]])
    slopes = jax.vmap(jax.jacrev(weights, 1), (0, None))(design, 60.0)
    close(slopes, [[1 / 4, 0, 3 / 4, 0, 0], [0, 0, 1 / 3, 0, 2 / 3]], 1e-4, 1e-6)


def test_totals_that_cannot_be_met_are_named_by_their_labels():
    model = Calibration.from_margins(1, {"sex": list("ffm")}, {"sex": {"f": 2, "m": 9}}, most=2)
    sol = quietly(model.solve)
    assert sol.status == Status.INFEASIBLE and "g['sex', 'm'] cannot be met" in sol.message


@pytest.mark.parametrize(
    ("column", "totals", "message"),
    [
        (["f", "m", "x"], {"f": 1, "m": 2}, "'sex' has no total for 'x'"),
        (["f", "f", "f"], {"f": 1, "m": 2}, "'sex' has a total for 'm', but no respondent"),
        (["f", None, "m"], {"f": 1, "m": 2}, "'sex' has a missing value in the row 11"),
        (pd.array([1, None, 2]), {1: 1, 2: 2}, "'sex' has a missing value in the row 11"),
        (["f", "m", "m"], {"f": 1, "m": np.nan}, "negative total for 'm'"),
        (["f", "m", "m"], {"f": 1, "m": 4}, "'sex' and 'all' disagree by 2: .* to 5, .* to 3"),
    ],
)
def test_faults_in_the_margins_are_named(column, totals, message):
    table = pd.DataFrame({"sex": column, "all": True}, [10, 11, 12])
    with pytest.raises(ValueError, match=message):
        Calibration.from_margins(1, table, {"sex": totals, "all": {True: 3}})


def test_the_wards_whose_margins_disagree_are_counted():
    people, counts = (pd.read_csv(shared_path(f"cakemap_{k}.csv")) for k in ("people", "margins"))
    table = people.merge(counts[["ward"]].drop_duplicates(), how="cross")
    margins = {
        ("ward", name): part.set_index(["ward", "category"])["count"]
        for name, part in counts.groupby("variable")
    }
    sums = counts.pivot_table("count", "ward", "variable", "sum")
    gaps = (sums["nssec"] - sums["sex_age"]).abs()
    found = f"'sex_age'\\) disagree in {(gaps > 0).sum()} of .* at most by {gaps.max()}:"
    with pytest.raises(ValueError, match=found):
        Calibration.from_margins(1, table, margins)


@pytest.mark.parametrize(("n", "total"), [(1000, 20_000_001), slow(3, 1_000_000_007)])
def test_rounding_keeps_a_total_that_a_float_cannot_hold(n, total):
    x = np.random.default_rng(0).dirichlet(np.ones(n), 20) * total
    traced = jax.vmap(lambda x, total: round_allocation(x, total, upper=None))
    for whole in (traced(x, np.full(20, total)), round_allocation(x[0], total)[None]):
        assert (np.asarray(whole, np.int64).sum(1) == total).all()
        close(whole, x[: len(whole)], 1e-6, 1.01)
