"""Many rows on public data: the census wards of CakeMap, and two days of RTS-GMLC."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import xlogy

import jaxfp
from jaxfp import Status

from .common import close, quietly, shared_path, slow

UNREACHABLE = [7, 82, 84]


def census(scaled):
    """Who is in each category, and each ward's count of it."""
    people, margins = (pd.read_csv(shared_path(f"cakemap_{k}.csv")) for k in ("people", "margins"))
    counts = margins.pivot(index="ward", columns=["variable", "category"], values="count") * 1.0
    if scaled:
        totals = counts.T.groupby("variable").transform("sum").T
        counts *= counts["sex_age"].sum(axis=1).to_numpy()[:, None] / totals
    return np.transpose([people[name] == label for name, label in counts.columns]) * 1.0, counts


def weigh(members, counts):
    return quietly(
        jaxfp.minimize,
        lambda w: jnp.sum(xlogy(w, w) - w + 1),
        lambda w: w @ members - counts.to_numpy(),
        jnp.ones((len(counts), len(members))),
        equality=True,
    )


@pytest.mark.slow
def test_wards_give_the_weights_of_proportional_fitting():
    members, counts = census(scaled=True)
    sol = weigh(members, counts.drop(UNREACHABLE))
    assert sol.success
    close(sol.fun, 3_666_269.16178, 1e-9)
    close(jnp.sum(xlogy(sol.x[0], sol.x[0]) - sol.x[0] + 1), 21_742.89174, 1e-8)


@pytest.mark.slow
def test_the_message_points_to_the_wards_that_cannot_be_met():
    members, counts = census(scaled=True)
    sol = weigh(members, counts)
    assert sol.status == Status.INFEASIBLE
    assert counts.index[np.any(sol.multiplier, axis=1)].tolist() == UNREACHABLE
    named = {counts.index[int(ward)] for ward in re.findall(r"g\[(\d+),", sol.message)}
    assert named and named <= set(UNREACHABLE)


@pytest.mark.slow
def test_margins_that_disagree_by_rounding_are_infeasible():
    members, counts = census(scaled=False)
    assert weigh(members, counts.drop(UNREACHABLE)).status == Status.INFEASIBLE


@pytest.mark.parametrize(("ramps", "cost"), [(True, 650_246.751346), slow(False, 646_001.184080)])
def test_dispatch_is_clarabels(ramps, cost):
    units, hours = (pd.read_csv(shared_path(f"rts_{k}.csv")) for k in ("units", "hours"))
    c1, c2, ramp, most = (units[k].to_numpy() for k in ("c1", "c2", "ramp", "p_max"))

    def g(x):
        change = jnp.diff(x["p"], axis=0)
        balance = x["p"].sum(1) + x["renewable"] - hours.demand.to_numpy()
        return balance, (change - ramp, -change - ramp) if ramps else ()

    sol = jaxfp.minimize(
        lambda x: jnp.sum(c1 * x["p"] + c2 * x["p"] ** 2),
        g,
        {"p": np.zeros((len(hours), len(units))), "renewable": np.zeros(len(hours))},
        lower={
            "p": (units.must_run * units.p_min).to_numpy(),
            "renewable": hours.renewable_min.values,
        },
        upper={"p": most, "renewable": hours.renewable_max.values},
        equality=(True, False),
    )
    assert sol.success
    close(sol.fun, cost, 1e-8)
