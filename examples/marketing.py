"""Marketing budgets: S-shaped channels by multi-start, and a year with caps."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfp

CHANNELS = ["search", "social", "email", "television", "outdoor"]
ceiling = jnp.array([300.0, 220, 80, 700, 260])  # sales at saturation
halfway = jnp.array([60.0, 70, 10, 220, 120])  # the spend that brings half of that
steepness = jnp.array([1.0, 1, 1, 3, 2.5])  # above 1, the response is S-shaped


def sales(spend):
    response = (spend / halfway) ** steepness
    return jnp.sum(ceiling * response / (1 + response))


def best_plan(budget, splits):
    """S-shaped channels give local optima, so keep the best of many starts."""

    def solve(split):
        return jaxfp.minimize(lambda x: -sales(x), lambda x: x.sum() - budget, budget * split)

    sols = jax.vmap(solve)(splits)
    winner = jnp.argmin(jnp.where(sols.success, sols.fun, jnp.inf))
    return jax.tree.map(lambda a: a[winner], sols), -sols.fun


budgets = jnp.linspace(10, 1000, 100)
splits = jax.random.dirichlet(jax.random.key(0), jnp.full(5, 0.5), (32,))
plans, local = jax.jit(jax.vmap(best_plan, (0, None)))(budgets, splits)
print(plans.message)
slope = jnp.gradient(-plans.fun, budgets[1] - budgets[0])
gap = jnp.median(abs(plans.multiplier / slope - 1))
print(f"Multiplier against the slope of the curve: median gap {gap:.2%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(budgets, local, ".", color="lightgray", markersize=2)
left.plot(budgets, -plans.fun, label="best of 32 starts (others in grey)")
for i in range(5, 100, 18):
    run = jnp.array([-70, 70])
    label = "slope = multiplier" if i == 5 else None
    left.plot(budgets[i] + run, run * plans.multiplier[i] - plans.fun[i], color="C3", label=label)
left.set(xlabel="budget", ylabel="sales")
left.legend()
right.stackplot(budgets, plans.x.T, labels=CHANNELS)
right.set(xlabel="budget", ylabel="spend")
right.legend(loc="upper left")
figure.savefig("marketing.png", dpi=80)

# A year's plan for the three saturating channels, with a cap on each month and on each channel.
season = 1 + 0.5 * jnp.cos(2 * jnp.pi * (jnp.arange(12) - 11) / 12)


def lost_sales(spend):
    return -jnp.sum(season[:, None] * ceiling[:3] * spend / (halfway[:3] + spend))


def overspend(spend):
    return {
        "year": spend.sum() - 1800,
        "month": spend.sum(axis=1) - 180,
        "channel": spend.sum(axis=0) - jnp.array([800, 900, 400]),
    }


year = jaxfp.minimize(lost_sales, overspend, jnp.ones((12, 3)))
print(year)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
months = jnp.arange(1, 13)
for name, spend, top in zip(CHANNELS, year.x.T, year.x.cumsum(axis=1).T, strict=False):
    left.bar(months, spend, bottom=top - spend, label=name)
left.axhline(180, color="black", linestyle="--", label="monthly cap")
left.set(xlabel="month", ylabel="spend", xticks=months, ylim=(0, 215))
left.legend(ncols=4, loc="upper center")
right.bar(months, year.multiplier["month"])
right.set(xlabel="month", ylabel="sales per unit added to the month's cap", xticks=months)
figure.savefig("marketing_year.png", dpi=80)
