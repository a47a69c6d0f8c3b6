import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfp
from jaxfp import problems

from .common import A, close, iterate, quietly, slow, within


@pytest.mark.parametrize(
    ("method", "model"),
    [
        slow(jaxfp.Adaptive("secant"), problems.Search),
        (jaxfp.Adaptive("secant"), problems.Posynomial),
        (jaxfp.Averaged(), problems.Posynomial),
        slow(jaxfp.Geometric(), problems.Search),
        (jaxfp.OptimalityCriteria(), problems.Search),
    ],
)
def test_it_takes_the_steps_of_minimize(method, model):
    model = model.random(jax.random.key(1), 12)
    sol = quietly(model.solve, method=method, history=True, max_steps=10)
    transform = jaxfp.resizer(model.g, lower=model.lower, upper=model.upper, method=method)
    values = iterate(transform, model.f, model.x0, int(sol.nit) + 1)[1]
    close(values, sol.history.fun[: sol.nit + 1], 1e-8)


def test_in_a_chain_on_a_pytree_from_zero_and_long_after_convergence():
    def f(x):
        return 1 / x["a"] + jnp.sum(A[1:] / x["b"])

    chain = optax.chain(optax.scale(2.0), jaxfp.resizer(lambda x: x["a"] + x["b"].sum() - 6))
    (x, _), _ = iterate(chain, f, {"a": jnp.zeros(()), "b": jnp.ones(2)}, 100)
    close([x["a"], *x["b"]], [1, 2, 3])


def test_it_needs_the_point_and_the_value():
    transform, x = jaxfp.resizer(within(1)), jnp.ones(2)
    with pytest.raises(ValueError, match="value="):
        transform.update(x, transform.init(x), x)


@pytest.mark.versions
def test_broken_assumptions_show_in_the_state():
    transform, x = jaxfp.resizer(within(1), method=jaxfp.Averaged()), jnp.ones(2)
    updates, state = transform.update(x, transform.init(x), x, value=1.0)
    assert state.status == jaxfp.Status.ASSUMPTION_VIOLATED
    assert not np.any(updates)


def test_a_start_outside_the_box():
    transform = jaxfp.resizer(within(6), upper=2.5)
    (x, _), _ = iterate(transform, lambda x: jnp.sum(A / x), jnp.array([1.0, 1, 10]), 12)
    close(x, [7 / 6, 7 / 3, 2.5])
