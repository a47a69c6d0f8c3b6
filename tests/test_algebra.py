"""The interior-point solver's patterns, colourings and factors, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.ops import segment_sum
from scipy import sparse

from jaxfp._solvers.interior.algebra import Dense, Iterative, Sparse, Values
from jaxfp._tracing import patterns, program
from jaxfp._tracing.functions import Functions

from .common import close

RNG = np.random.default_rng(0)
N = 60
AT = RNG.integers(N, size=(2, 40))
BAND = sparse.diags([1.0, -2.0], [0, 3], (40, N)).toarray()
EXACT = {
    "slices": lambda x: jnp.diff(x**2, prepend=1.0)[::-2],
    "sums": lambda x: jnp.append(x.reshape(6, 10).sum(0) ** 2, jnp.exp(x).reshape(6, 10).sum(1)),
    "indices": lambda x: segment_sum(x[AT[0]] ** 2, AT[1] % 9, 9) + x[-1] * x[AT[1, 0]],
    "a sparse matrix": lambda x: jax.nn.softplus(BAND @ x),
    "blocks": lambda x: jnp.sin(x.reshape(20, 3) @ jnp.ones((3, 2))).ravel(),
    "BCOO": lambda x: (BCOO((np.ones(40), AT.T), shape=(N, N)) @ x) ** 2,
    "cumsum": lambda x: jnp.cumsum(x.reshape(12, 5) ** 2, 1).ravel(),
    "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, 2, 3]), "valid") ** 2,
    "a slice by data": lambda x: jax.lax.dynamic_slice_in_dim(x, jnp.asarray(AT[0, 0] % 9), 7) ** 3,
}
BOUNDED = {
    "set": lambda x: (x**2).at[AT[0, :5]].set(x[:5] * x[-5:]),
    "scan": lambda x: jax.lax.scan(lambda a, b: (a / 2 + b**2,) * 2, 0.0, x)[1],
    "sort": lambda x: jnp.sort(x)[:4] ** 2,
}


def found(g):
    x = jnp.linspace(0.5, 1.5, N)
    functions, numbers = Functions.trace(jnp.sum, g, [x])
    slopes, numbers = program.stage(
        lambda *a: functions.slopes(numbers, *a), *functions.weights(x), x
    )
    known = patterns.Known(numbers)
    ours = [each(slopes.jaxpr, known, 10**6) for each in (patterns.jacobian, patterns.hessian)]
    true = jax.jit(lambda x: (jax.jacrev(g)(x), abs(jax.jacrev(jax.jacrev(g))(x)).sum(0)))(x)
    return [True if a is None else a.toarray() for a in ours], [np.asarray(a) != 0 for a in true]


@pytest.mark.versions
@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_that_of_the_matrix(name):
    for ours, true in zip(*found(EXACT[name]), strict=True):
        assert np.array_equal(ours, true)


@pytest.mark.parametrize("name", BOUNDED)
def test_a_pattern_is_never_too_small(name):
    for ours, true in zip(*found(BOUNDED[name]), strict=True):
        assert (ours >= true).all()


def kkt(shape, n):
    """A positive semidefinite Hessian and a Jacobian."""
    m = n // 2
    root = sparse.diags([1.0, -1.0], [0, 1], (n - 1, n)).toarray()
    rows = sparse.diags([1.0, 2.0, -1.0], [0, 1, m], (m, n)).toarray()
    if shape == "arrow":  # a long row and long columns
        rows[0], rows[:, 3], root[:, 5] = RNG.normal(size=n), 1.0, 0.3
    if shape == "filling":
        rows = sparse.random(m, n, 6 / n, random_state=0).toarray()
    return root.T @ root, rows


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ("chain", Sparse),
        ("arrow", Sparse),
        ("filling", Sparse),
        ("arrow", Dense),
        ("chain", Iterative),
    ],
)
def test_a_factor_solves_the_kkt_system_and_knows_its_inertia(shape, kind):
    hessian, rows = kkt(shape, 200)
    m, n = rows.shape
    given = sparse.csr_array(rows != 0), sparse.csr_array(hessian != 0), np.inf
    algebra = kind(*{Sparse: given, Dense: [False], Iterative: []}[kind])
    rhs, dy = RNG.normal(size=n + m), RNG.uniform(0.01, 1, m)

    @jax.jit
    def solve(dx):
        x, y = jnp.ones(n), jnp.zeros(m)
        jacobian = algebra.jacobian(lambda x, y: Values(0.0, rows @ x, x, y @ rows), x, y)
        factor = algebra.factor(algebra.hessian(lambda d: hessian @ d, x), jacobian, dx, dy)
        return jnp.append(*factor.solve(rhs[:n], rhs[n:])), factor.right_inertia

    dx = RNG.uniform(0.01, 1, n)
    u, right = solve(dx)
    matrix = np.block([[hessian + np.diag(dx), rows.T], [rows, -np.diag(dy)]])
    close(u, np.linalg.solve(matrix, rhs), 1e-6, 1e-7)
    assert (right is None) if kind is Iterative else (right and not solve(dx - 50)[1])
