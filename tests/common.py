import pathlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfp

ROOT = pathlib.Path(__file__).parent.parent
A = np.array([1.0, 4.0, 9.0])


def slow(*values):
    """A further case of a test, which only the full run takes."""
    return pytest.param(*values, marks=pytest.mark.slow)


def one_in(k, cases):
    """Every k-th case runs by default, and the others are slow."""
    return [slow(case) if i % k else case for i, case in enumerate(cases)]


def within(budget):
    return lambda x, *_: jnp.sum(x) - budget


def neyman(a=None, budget=6.0, x0=(1.0, 1.0, 1.0), **options):
    """sum(a / x) for a budget: x is proportional to sqrt(a), so (1, 2, 3) by default."""
    a = A.copy() if a is None else a
    return jaxfp.minimize(lambda x: jnp.sum(a / x), within(budget), jnp.asarray(x0), **options)


def quietly(solve, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
        return solve(*args, **options)


def close(actual, expected, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def solved(sol, x, mu=None, rtol=1e-6):
    assert sol.success, sol
    close(sol.x, x, rtol)
    if mu is not None:
        close(sol.multiplier, mu, 10 * rtol)


def iterate(transform, f, x, steps, state=None):
    """A user's own loop around `resizer`. Returns (x, state), and f at each step."""

    def step(carry, _):
        x, state = carry
        value, grads = jax.value_and_grad(f)(x)
        updates, state = transform.update(grads, state, x, value=value)
        return (optax.apply_updates(x, updates), state), value

    return jax.lax.scan(step, (x, state or transform.init(x)), length=steps)


def shared_path(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("../shared/data is absent")
    return path


def shared_table(name):
    return np.genfromtxt(shared_path(name), delimiter=",", names=True)
