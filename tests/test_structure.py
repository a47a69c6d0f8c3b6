"""The proof of separability holds however f is spelled, and is never wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import betaln, erfinv, xlogy
from jax.scipy.stats import norm

import jaxfp
from jaxfp._tracing.functions import Functions
from jaxfp._tracing.program import stage
from jaxfp._tracing.structure import prove
from jaxfp._tracing.switches import Switches

from .common import solved, within

pytestmark = pytest.mark.versions

RNG = np.random.default_rng(0)
W, X, SCENARIOS = RNG.uniform(1, 2, 6), RNG.uniform(1, 2, 6), RNG.uniform(1, 2, (4, 6))
ORDER, REPEATS = RNG.permutation(6), np.array([0, 0, 3, 5, 3])
ORDERS = np.stack([ORDER, ORDER[::-1]])


def total(f):
    return lambda x: jnp.sum(f(x))


def proof(f, g=jnp.sum):
    functions, numbers = Functions.trace(total(f), g, [X])
    return prove(stage(lambda x: functions.slopes(numbers, x), X)[0].jaxpr)


def with_gradient(slope):
    f = jax.custom_vjp(lambda x: jnp.sum(x))
    f.defvjp(lambda x: (jnp.sum(x), x), lambda x, bar: (bar * slope(x),))
    return f


def through_a_ref(x):
    ref = jax.new_ref(x)
    ref[...] = ref[...] * x[::-1]
    return ref[...]


SEPARABLE = {
    "entries": lambda x: 1 / x[0] + x[1] ** 2 * jnp.log(x[1]) + jnp.exp(x[-1]),
    "unpacked": lambda x: sum(w / a for w, a in zip(W, x, strict=True)),
    "slices": lambda x: jnp.concatenate([1 / x[:2], jnp.exp(x[2:]) * x[2:], x[::2] ** 3]),
    "reversed": lambda x: W / x[::-1],
    "permuted": lambda x: x[ORDER] * jnp.log(x[ORDER]),
    "repeated": lambda x: jnp.exp(jnp.take(x, REPEATS)),
    "masked": lambda x: 1 / x[W > 1.5],
    "traced index": lambda x: jnp.exp(x[jnp.argmax(W)]),
    "reshaped": lambda x: jnp.exp(x.reshape(2, 3).T) * x.reshape(2, 3).T,
    "stacked": lambda x: jnp.log(jnp.stack([x, W + x])),
    "x @ x": lambda x: x @ x + (W * x) @ jnp.log(x),
    "scenarios": lambda x: jnp.exp(-SCENARIOS * x).mean(0),
    "weighted scenarios": lambda x: jnp.log(W[:4] @ jnp.exp(SCENARIOS * x)),
    "einsum": lambda x: jnp.einsum("sn,n,n->s", SCENARIOS, x, x),
    "vmap": lambda x: jax.vmap(lambda s: jnp.log(s + x))(SCENARIOS),
    "checkpoint": jax.checkpoint(lambda x: W / x),
    "map over variables": lambda x: lax.map(lambda a: a[0] / a[1], (W, x)),
    "map in batches": lambda x: lax.map(jnp.exp, x, batch_size=4),
    "map over scenarios": lambda x: lax.map(lambda s: jnp.sum(s / x), SCENARIOS),
    "scan": lambda x: lax.scan(lambda c, s: (c * jnp.exp(-s * x), None), W, SCENARIOS)[0],
    "index in a map": lambda x: lax.map(lambda s: jnp.exp(s * x[ORDER]), SCENARIOS),
    "index in a call in a map": lambda x: lax.map(
        lambda s: jax.jit(lambda s, x, i: jnp.exp(s * x[i]))(s, x, ORDER), SCENARIOS
    ),
    "traced index in a map": lambda x: lax.map(
        lambda s: jnp.exp(s * x[jnp.argsort(W)]) + jnp.log(s[0] + x[jnp.argmax(W)]), SCENARIOS
    ),
    "index in and beside a map": lambda x: (
        x[ORDER] * lax.map(lambda s: jnp.exp(s * x[ORDER]), SCENARIOS)
    ),
    "index in a scan": lambda x: lax.scan(
        lambda c, s: (c * jnp.exp(-s * x[ORDER]), None), W, SCENARIOS
    )[0],
    "index in nested maps": lambda x: lax.map(
        lambda w: lax.map(lambda s: jnp.log(w + s * x[ORDER]), SCENARIOS), W
    ),
    "cond": lambda x: lax.cond(W[0] > 1, jnp.exp, jnp.log, x),
    "data": lambda x: jnp.sort(W) @ jnp.linalg.cholesky(jnp.diag(W)) / x,
    "grouped": lambda x: jax.ops.segment_sum(1 / x, ORDER // 2, 3) * W[:3],
    "softplus": lambda x: jax.nn.softplus(W * x),
    "xlogy": lambda x: xlogy(x, x),
    "relu": lambda x: jax.nn.relu(x - W) ** 2,
    "normal": lambda x: norm.cdf(x) + norm.logcdf(x),
    "custom gradient": with_gradient(lambda x: -W / x**2),
}
COUPLED = {
    "of a sum": lambda x: jnp.log(x.sum()),
    "neighbours": lambda x: x[1:] * x[:-1],
    "reversed": lambda x: x * x[::-1],
    "rolled": lambda x: x * jnp.roll(x, 1),
    "permuted": lambda x: x * x[ORDER],
    "two orders": lambda x: x[ORDER] * x[ORDER[::-1]],
    "scattered": lambda x: jnp.zeros(6).at[REPEATS].add(x[:5]) ** 2,
    "transposed": lambda x: x[:4].reshape(2, 2) * x[:4].reshape(2, 2).T,
    "outer": lambda x: jnp.exp(x[:, None] * x),
    "matrix": lambda x: jnp.exp(SCENARIOS @ x),
    "cumulative": lambda x: jnp.cumsum(x) ** 2,
    "sorted": lambda x: jnp.sort(x) ** 2 * W,
    "indexed by x": lambda x: x * jnp.asarray(W)[jnp.argmax(x)] * x[jnp.argmax(x)],
    "carried": lambda x: lax.scan(lambda c, a: (a, c * a), 1.0, x)[1],
    "shifting carry": lambda x: lax.scan(lambda c, _: (c[::-1], c * x), x, length=2)[1],
    "map with all of x": lambda x: lax.map(lambda a: jnp.sum(a * x), x),
    "index and all of x in a map": lambda x: lax.map(lambda s: s * x[ORDER] * x, SCENARIOS),
    "index that changes in a map": lambda x: lax.map(lambda i: x[i] * x[ORDER], ORDERS),
    "index that changes in a scan": lambda x: lax.scan(lambda c, i: (c * x[i], None), W, ORDERS)[0],
    "carried index": lambda x: lax.scan(lambda i, _: (i[::-1], x[i]), ORDER, length=2)[1].prod(0),
    "index that an outer map changes": lambda x: lax.map(
        lambda i: lax.map(lambda s: s * x[i], SCENARIOS), ORDERS
    ).prod(0),
    "cond on x": lambda x: lax.cond(x[0] > 1, lambda: x * x[0], lambda: x),
    "unknown operation": lambda x: jnp.abs(jnp.fft.fft(x)),
    "custom gradient": with_gradient(lambda x: x.sum() * W),
    "ref": through_a_ref,
}


def is_diagonal(f):
    hessian = np.asarray(jax.jit(jax.jacfwd(jax.grad(total(f))))(X))
    return not (hessian - np.diag(np.diag(hessian))).any()


@pytest.mark.parametrize("f", SEPARABLE.values(), ids=SEPARABLE)
def test_separable_however_it_is_spelled(f):
    assert is_diagonal(f)
    assert proof(f).separable


@pytest.mark.parametrize("smooth", [norm.cdf, norm.logcdf, erfinv, lambda x: betaln(x, 2.0)])
def test_the_branches_of_special_functions_are_not_kinks(smooth):
    def switches(term):
        f = total(lambda x: x * term(x))
        return Switches.of(stage(lambda x: (f(x), x.sum(), jax.grad(f)(x), X), X)[0].jaxpr)

    assert switches(smooth) is None
    assert len(switches(lambda x: smooth(x) + abs(x - W)).leaves) == 1


@pytest.mark.parametrize("f", COUPLED.values(), ids=COUPLED)
def test_coupling_is_never_missed(f):
    assert not proof(f).separable
    assert not proof(jnp.exp, total(f)).separable


@pytest.mark.parametrize(
    ("f", "g", "linear", "uniform", "quadratic"),
    [
        (jnp.exp, jnp.mean, True, True, False),
        (lambda x: (SCENARIOS @ x - 1) ** 2, lambda x: W @ x, True, False, True),
        (lambda x: x, lambda x: x[1:].sum(), True, False, True),
        (lambda x: x, lambda x: jnp.sum(1 / x), False, False, False),
        (lambda x: x**3, lambda x: x @ x, False, False, False),
    ],
)
def test_what_else_the_gradients_prove(f, g, linear, uniform, quadratic):
    proven = proof(f, g)
    assert (proven.linear, proven.uniform, proven.quadratic) == (linear, uniform, quadratic)


def test_a_map_that_branches_on_data_has_no_kink():
    def f(x):
        return lax.map(lambda s: jnp.where(s > 1.5, s, 1) / x[ORDER], SCENARIOS)

    assert not proof(f).piecewise


def test_any_spelling_takes_one_step():
    def f(x):
        return lax.map(lambda s: jnp.sum(s[ORDER] / x[ORDER]), SCENARIOS).mean()

    sol, root = jaxfp.minimize(f, within(6), X), np.sqrt(SCENARIOS.mean(0))
    solved(sol, 6 * root / root.sum(), rtol=1e-10)
    assert sol.nit == 1
