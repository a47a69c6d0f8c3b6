"""Products with a transposed or scaled matrix, which the solver takes without copying it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

from jaxfp._tracing import matrices, program

pytestmark = pytest.mark.versions

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(6, 6)), RNG.normal(size=6)
WITHOUT_A_COPY = [
    lambda a, x: a.T @ x,
    lambda a, x: x @ a.T,
    lambda a, x: -a @ x,
    lambda a, x: 3 * a.T @ x,
    lambda a, x: x @ (-a * x[0] / 7).T,
    lambda a, x: jnp.stack([x, x**2]) @ (2 * a).T,
]
OTHERS = [
    lambda a, x: (2 * a).T @ (a * x).T,
    lambda a, x: (2 / a) @ x,
    lambda a, x: (a * x) @ x,
    lambda a, x: jnp.tensordot(a.T, a * x),
    lambda a, x: jnp.einsum("ij,ij->i", a.T, a * x),
    lambda a, x: jnp.einsum("ij,i->ij", -a.T, x),
    lambda a, x: jnp.dot(-a.astype("float32"), x.astype("float32"), preferred_element_type=float),
]


@pytest.mark.parametrize("function", WITHOUT_A_COPY + OTHERS)
def test_values_and_derivatives_stay_the_same(function):
    jaxpr, numbers = program.trace(function, A, X)

    def restated(*inputs):
        return program.run(matrices.uncopied(jaxpr), numbers, inputs)[0]

    def with_derivatives(f):
        return jax.tree.leaves(jax.jit(lambda *a: (f(*a), jax.jacrev(f, (0, 1))(*a)))(A, X))

    for found, expected in zip(*map(with_derivatives, (restated, function)), strict=True):
        close(found, expected, 1e-12, 1e-12)

    if function in WITHOUT_A_COPY:
        needed = program.pruned(restated, [A, X])
        assert all(a.aval.shape != A.shape for eqn in needed.eqns for a in eqn.outvars)
