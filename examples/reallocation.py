"""Reallocate patrols daily on a 30-day moving average of incidents (the paper's 4.4)."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfp

DISTRICTS, DAYS, WINDOW, PATROLS = 24, 365, 30, 60.0
district, day = jnp.arange(DISTRICTS), jnp.arange(DAYS + WINDOW - 1)[:, None]
season = jnp.sin(2 * jnp.pi * (day / 365 + district / DISTRICTS))
incidents = jax.random.poisson(
    jax.random.key(0), (30 + 15 * jnp.cos(district)) * (1 + 0.6 * season)
)
averages = jax.vmap(lambda i: jax.lax.dynamic_slice_in_dim(incidents, i, WINDOW).mean(0))(
    jnp.arange(DAYS)
)
equal = jnp.full(DISTRICTS, PATROLS / DISTRICTS)


def undeterred(x, rate):
    cover = x + 0.3 * (jnp.roll(x, 1) + jnp.roll(x, -1))  # patrols also cover their neighbours
    return jnp.sum(rate * jnp.exp(-0.3 * cover))


@jax.jit
def year(warm):
    def one_day(yesterday, rate):
        start = jnp.where(warm, yesterday, equal)
        sol = jaxfp.minimize(undeterred, lambda x, _: x.sum() - PATROLS, start, (rate,))
        return sol.x, sol

    return jax.lax.scan(one_day, equal, averages)[1]


warm, cold = year(True), year(False)
print(warm.message)
saved = 1 - warm.nfev.sum() / cold.nfev.sum()
print(f"Evaluations: {cold.nfev.sum()} cold, {warm.nfev.sum()} warm; {saved:.0%} saved")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
figure.colorbar(top.imshow(warm.x.T, aspect="auto", origin="lower"), label="patrols")
top.set(ylabel="district")
bottom.plot(cold.nfev, label="from an equal split")
bottom.plot(warm.nfev, label="from yesterday's answer")
bottom.set(xlabel="day", ylabel="evaluations", ylim=0)
bottom.legend()
figure.savefig("reallocation.png", dpi=80)
