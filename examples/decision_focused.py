"""Decision-focused learning: train a predictor through the allocations that it leads to.

A linear model predicts each cell's detection rate from features, and search time is
allocated on that prediction. The true rate is not linear, so the model must choose
where to be wrong.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

from jaxfp import problems

CELLS, FEATURES, BUDGET, STEPS = 16, 4, 4.0, 60


def make_days(key, count):
    keys = jax.random.split(key, 3)
    features = jax.random.normal(keys[0], (count, CELLS, FEATURES))
    signal = features @ jnp.array([0.8, -0.5, 0.3, 0]) - 0.4 * features[..., 0] ** 2
    rate = jnp.exp(signal + 0.3 * jax.random.normal(keys[1], signal.shape))
    probability = jax.random.dirichlet(keys[2], jnp.full(CELLS, 2.0), (count,))
    truth = jax.vmap(problems.Search, (0, 0, None))(probability, rate, BUDGET)
    return features, truth, jax.vmap(lambda day: day.solve().fun)(truth)


def design(features):
    return jnp.concatenate([features, jnp.ones_like(features[..., :1])], axis=-1)


def regret(weights, days):
    """The chance of a find that is lost by planning on predicted rates."""

    def one_day(features, truth, best):
        plan = truth.replace(detection=jnp.exp(design(features) @ weights)).solve()
        return truth.f(plan.x) - best, plan.success

    lost, solved = jax.vmap(one_day)(*days)
    return jnp.mean(lost, where=solved)


days = make_days(jax.random.key(0), 256 + 2048)
train, test = jax.tree.map(lambda a: a[:256], days), jax.tree.map(lambda a: a[256:], days)
fitted = jnp.linalg.lstsq(
    design(train[0]).reshape(-1, FEATURES + 1), jnp.log(train[1].detection).ravel()
)[0]
optimizer = optax.adam(0.02)


def step(carry, _):
    weights, state = carry
    loss, gradient = jax.value_and_grad(regret)(weights, train)
    updates, state = optimizer.update(gradient, state)
    return (optax.apply_updates(weights, updates), state), loss


(trained, _), losses = jax.lax.scan(step, (fitted, optimizer.init(fitted)), length=STEPS)
names = "least squares", "decision-focused"
held_out = jax.jit(jax.vmap(regret, (0, None)))(jnp.stack([fitted, trained]), test)
for name, value in zip(names, held_out, strict=True):
    print(f"Held-out regret, {name}: {value:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(losses)
left.set(xlabel="Adam step, from the least-squares fit", ylabel="training regret")
right.bar(names, held_out)
right.set(ylabel="held-out regret")
figure.savefig("decision_focused.png", dpi=80)
