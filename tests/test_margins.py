"""Margins as people save them, the smallest conflict among them, and the tables that come out."""

import unicodedata

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxfp
from jaxfp import Status, problems
from jaxfp.problems import Calibration

from .common import close, quietly

TABLE = {"town": ["Zürich", "Bern", "Bern", "Zürich"], "age": [1, 1, 2, 2]}
CLEAN = {"town": {"Zürich": 60, "Bern": 40}, "age": {1: 30, 2: 70}}
RAKED = [18, 12, 28, 42]


@pytest.mark.parametrize(
    "saved",
    [
        {"town": {"Zürich": 60, "Bern": 40, "Total": 100}},
        {"town": {"Zürich": "60", "Bern": " 40"}},
        {"town": {unicodedata.normalize("NFD", "ZÜRICH"): 60, " bern\xa0": 40}},
        {"age": pd.Series({"1": 30, "2": 70})},
        {"age": pl.DataFrame({"age": [2, 1], "people": [70, 30]})},
    ],
)
def test_margins_as_they_are_saved_give_the_clean_result(saved):
    close(Calibration.from_margins(None, TABLE, CLEAN | saved).solve().x, RAKED)


@pytest.mark.parametrize(
    ("town", "text"),
    [
        ({"Zürich": "60,000", "Bern": "40"}, r"'60,000' are text"),
        ({"Zürich": 60, "Bern": 40, "Total": 130}, "states a total of 130"),
        ({"Zürich": 60.003, "Bern": 40}, "rescale=True"),
    ],
)
def test_or_a_message_that_names_the_cause(town, text):
    with pytest.raises(ValueError, match=text):
        Calibration.from_margins(None, TABLE, CLEAN | {"town": town})


@pytest.mark.parametrize("library", [pd, pl])
def test_rescaled_margins_and_their_tables(library):
    margins = CLEAN | {"age": {1: 3, 2: 7}}
    model = Calibration.from_margins(None, library.DataFrame(TABLE), margins, rescale=True)
    sol = model.solve()
    weights, totals = model.to_frame(sol), model.to_frame(sol, "constraints")
    assert isinstance(weights, library.DataFrame) and isinstance(totals, library.DataFrame)
    close(weights["x"], RAKED)
    close(np.array([totals["limit"], totals["value"]]), [[60, 40, 30, 70]] * 2)
    close(totals["multiplier"], list(sol.multiplier.values()))
    labels = [("town", "Zürich"), ("town", "Bern"), ("age", 1), ("age", 2)]
    assert list(sol.multiplier) == list(dict(sol.multiplier)) == labels
    assert (
        list(totals.index) == labels if library is pd else list(totals["label"])[2:] == ["1", "2"]
    )
    assert "('town', 'Bern'): " in repr(sol.multiplier) and totals["binds"].all()


def test_tables_keep_the_labels_of_strata_and_variables():
    size = pd.Series([100, 400], ["north", "south"])
    model = problems.Sampling(size, pd.Series({"south": 1.0, "north": 4.0}), 50)
    sol = model.solve()
    close(model.to_frame(sol).x[["north", "south"]], [25, 25])
    close(model.to_frame(sol, "constraints")[["limit", "value"]], [[50, 50]])

    spread = pd.DataFrame({"income": [3.0, 2], "age": [1.0, 1]}, size.index)
    model = problems.MultivariateSampling(
        size, 10 + 0 * spread, spread, {"age": 0.5, "income": 0.02}
    )
    table = model.to_frame(model.solve(), "constraints")
    assert table.binds.to_dict() == {"income": True, "age": False}
    close(table.loc["income", ["limit", "value"]].astype(float), 0.02)
    with pytest.raises(ValueError, match='"variables" or "constraints"'):
        model.to_frame(sol, "rows")


@pytest.mark.slow
def test_the_message_names_only_the_two_totals_that_conflict(float32):
    rng, n = np.random.default_rng(0), 20_000
    table = {"sex": rng.choice(["f", "m"], n), "state": rng.integers(50, size=n)}
    table["age"] = rng.choice(["18-34", "35-54", "55+"], n)
    table["education"] = rng.choice(["school", "college"], n).astype(object)
    table["education"][(table["age"] == "18-34") & (rng.random(n) < 0.5)] = "postgraduate"
    margins = {
        "sex": {"f": 5e5, "m": 5e5},
        "age": {"18-34": 3e5, "35-54": 4e5, "55+": 3e5},
        "state": dict.fromkeys(range(50), 2e4),
        "education": {"school": 3.5e5, "college": 3e5, "postgraduate": 3.5e5},
    }
    sol = quietly(Calibration.from_margins(None, table, margins).solve)
    named = [label for label, weight in sol.multiplier.items() if weight]
    assert sol.status == Status.INFEASIBLE
    assert named == [("age", "18-34"), ("education", "postgraduate")]
    assert sol.message.count("g[") == 4 and "'postgraduate'] by 50,000" in sol.message


def test_two_separate_conflicts_are_each_named():
    def g(x):
        return {"low": jnp.array([3.0, 5, 0]) - x, "high": x - jnp.array([1.0, 2, 9])}

    message = quietly(jaxfp.minimize, jnp.sum, g, jnp.ones(3)).message
    assert "g['high'][0] by 2, or of g['low'][0] by 2" in message
    assert "g['high'][1] by 3, or of g['low'][1] by 3" in message and "[2]" not in message
