"""In JAX's default mode a solve computes in float64, and f and g keep their meaning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.scipy import special

import jaxfp
from jaxfp import Status
from jaxfp._tracing.casting import Cast
from jaxfp._tracing.functions import Functions

from .common import A, close, neyman, quietly, slow, solved, within

pytestmark = pytest.mark.usefixtures("float32")
SHARES = np.array([1, 2, 3]) / 6


def first(budget):
    """budget^2 / 6, at a scale where the curvature underflows in float32."""
    return neyman(budget=1e13 * budget**2).x[0] / 1e13


def scanned(function):
    return lambda b: lax.scan(lambda _, b: (None, function(b)), None, b[None])[1][0]


def mapped(function):
    return lambda b: jax.vmap(function)(jnp.stack([b, 2 * b]))[0]


jit, grad = jax.jit, jax.grad
ORDERS = {
    "vmap of jit": (mapped(jit(first)), 6),
    "grad": (grad(first), 2),
    "jit of grad of scan": (jit(grad(scanned(first))), 2),
    "grad of vmap of jit": (grad(mapped(jit(first))), 2),
    "vmap of jit of forward": (mapped(jit(jax.jacfwd(first))), 2),
    "checkpoint": (jit(grad(jax.checkpoint(first))), 2),
    "reverse over reverse": (jit(grad(grad(first))), 1 / 3),
    "forward over reverse": (jit(jax.hessian(first)), 1 / 3),
}


@pytest.mark.parametrize("name", [n if i in (0, 2) else slow(n) for i, n in enumerate(ORDERS)])
@pytest.mark.versions
def test_any_order_of_transformations(name):
    function, expected = ORDERS[name]
    result = function(jnp.float32(6))
    assert result.dtype == np.float32
    close(result, expected)


def test_the_results_have_the_callers_types():
    sol = neyman(history=True)
    assert {a.dtype.name for a in jax.tree.leaves(sol)} == {"float32", "int32", "bool"}
    assert sol.x.tolist() == [1, 2, 3] and not jax.config.jax_enable_x64


@pytest.mark.parametrize("x64", [False, slow(True)])
def test_float32_on_request(x64):
    with jax.enable_x64(x64):
        sol, slope = jax.jvp(lambda b: neyman(budget=b, dtype=jnp.float32), (6.0,), (1.0,))
        text = jit(lambda a: neyman(a, dtype=jnp.float32).x).lower(A).as_text()
    solved(sol, [1, 2, 3], rtol=1e-4)
    close(slope.x, SHARES, 1e-4)
    assert sol.x.dtype == (float if x64 else np.float32)
    assert not any("f64" in line for line in text.splitlines() if "stablehlo.divide" in line)
    with pytest.raises(TypeError, match="dtype"):
        neyman(dtype=jnp.float16)


@pytest.mark.versions
def test_a_users_own_check_is_reported():
    def solve(budget):
        def f(x):
            checkify.check(x.sum() < 5, "{} is too large", x.sum())
            return jnp.sum(A / x)

        return jaxfp.minimize(f, within(budget), jnp.ones(3)).x[0]

    error, slope = checkify.checkify(jit(grad(solve)))(6.0)
    assert "6.0 is too large" in error.get()
    close(slope, 1 / 6)


def test_an_answer_beyond_float32_is_no_success():
    sol = quietly(jaxfp.minimize, lambda x: -jnp.log(x), lambda x: x / 1e9 - 1e30, 1e30)
    assert sol.status == Status.NONFINITE


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, bar: (3 * x**2 * bar,))


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(3))
    lax.fori_loop(0, 3, lambda i, _: ref.__setitem__(i, x[i] ** 3), None)
    return ref[...]


def on_each_device(x):
    mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    return jax.shard_map(lambda x: x**3, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))(x)


CARRY = np.zeros(3, np.float32)
CUBES = {
    "custom_vjp": cube,
    "custom_jvp": lambda x: jax.nn.relu(x) ** 3,
    "special": lambda x: jnp.exp(special.xlogy(3.0, x)),
    "scan": lambda x: lax.scan(lambda s, _: (s + x**3 / 2, None), CARRY, length=2)[0],
    "cond": lambda x: lax.cond(x[0] > 0, lambda x: x**3, lambda x: CARRY, x),
    "checkpoint": jax.checkpoint(lambda x: x**3),
    "cast": lambda x: x.astype(jnp.float32) ** 3,
    "scatter": lambda x: jnp.ones(3).at[np.arange(3)].add(x**3 - 1),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x**-2), x),
    "iterative": lambda x: jax.scipy.sparse.linalg.cg(lambda u: u / x**2, x, tol=1e-14)[0],
    "fft": lambda x: jnp.fft.ifft(jnp.fft.fft(x**3)).real,
    "interp": lambda x: jnp.interp(x**3, jnp.array([0.0, 64]), jnp.array([0.0, 64])),
    "ref": through_a_ref,
    "shard_map": on_each_device,
}


@pytest.mark.parametrize("name", CUBES)
@pytest.mark.versions
def test_values_and_slopes_have_all_the_digits_of_float64(name):
    functions, numbers = Functions.trace(lambda x: CUBES[name](x).sum(), jnp.sum, [jnp.ones(3)])
    cast, x = Cast(np.dtype(np.float32), np.dtype(float), False), np.sqrt([1.1, 2.2, 3.3])
    with jax.enable_x64(True):
        f, _, slope, _ = jit(functions.cast(cast).slopes)(cast.arrays(numbers), x)
    close(f, np.sum(x**3), 1e-13)
    close(slope, 3 * x**2, 1e-13)


def test_random_samples_are_those_of_the_callers_mode():
    def draws():
        key = jax.random.key(0)
        return jax.random.uniform(key, (3,)) + jax.random.gamma(key, 2.0, (3,))

    solved(jaxfp.minimize(lambda x: jnp.sum((x - draws()) ** 2), None, jnp.ones(3)), draws())


@pytest.mark.versions
def test_a_black_box_gets_float64_points():
    points = []

    def f(x, a):
        points.append(x)
        return np.sum(a / x)

    def solve(a):
        return jaxfp.minimize(jaxfp.black_box(f), within(7), jnp.ones(3), (a,))

    solved(solve(A), 7 * SHARES)
    assert all((x != np.float32(x)).all() for x in points[-7:])
    close(jit(grad(lambda a: solve(a).x[0]))(A), np.array([5 / 12, -1 / 24, -1 / 36]) * 7 / 6, 1e-3)


def test_a_callback_gets_the_type_that_it_declared():
    def slope(x):
        assert x.dtype == np.float32
        return -np.float32(A) / x**2

    f = jax.custom_vjp(lambda x: jnp.sum(A / x))
    f.defvjp(lambda x: (jnp.sum(A / x), jax.pure_callback(slope, x, x)), lambda s, bar: (bar * s,))
    solved(jaxfp.minimize(f, within(7), jnp.ones(3)), 7 * SHARES, rtol=1e-4)


@pytest.mark.slow
def test_a_solve_within_f():
    def outer(total):
        def f(x):
            return jnp.array([1.0, 4]) @ jax.vmap(lambda b: neyman(budget=b).fun)(x)

        return jaxfp.minimize(f, within(total), jnp.ones(2), lower=0.1).x[1]

    close(jax.value_and_grad(outer)(3.0), [2, 2 / 3])
