"""JAX's own modes and transformations, which a solve must bear as a `while_loop` does."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify

import jaxfp
from jaxfp._solvers import compiled

from .common import A, close, iterate, neyman, slow, solved, within

SHARES = np.array([1, 2, 3]) / 6


def one_row(a, budget, x0):
    return jaxfp.minimize(lambda x: jnp.sum(a / x), within(budget), x0)


def two_rows_coupled(a, budget, x0):
    def g(x):
        return {"all": x.sum() - budget, "idle": x[:2] - budget}

    return jaxfp.minimize(lambda x: jnp.log(jnp.sum(a / x)), g, x0)


def by_secants(a, budget, x0):
    return jaxfp.minimize(
        lambda x: jnp.sum(a / x), within(budget), x0, method=jaxfp.Adaptive("secant")
    )


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


ONE_ROW = pytest.param(one_row, marks=pytest.mark.versions)
MODES = {
    "leaks": jax.checking_leaks,
    "nans": lambda: jax.debug_nans(True),
    "strict": strict,
    "transfers": lambda: jax.transfer_guard("disallow"),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("solve", [ONE_ROW, slow(two_rows_coupled)])
def test_modes(mode, solve):
    a, budget, x0 = jnp.asarray(A), jnp.asarray(6.0, float), jnp.ones(3)
    compiled._jitted.cache_clear()
    with MODES[mode]():
        sol = solve(a, budget, x0)
        slope = jax.jit(lambda a, b, x0: jax.jacrev(lambda b: solve(a, b, x0).x)(b))(a, budget, x0)
    solved(sol, [1, 2, 3])
    close(slope, SHARES)


@pytest.mark.parametrize("mode", ["leaks", "nans", "strict"])
@pytest.mark.slow
def test_modes_without_jit(mode):
    a, x0 = jnp.asarray(A), jnp.ones(3)
    with MODES[mode]():
        slope = jax.grad(lambda b: by_secants(a, b, x0).x[0])(6.0)
        resize = jaxfp.resizer(within(6.0))
        updates, _ = resize.update(-a, resize.init(x0), x0, value=a.sum())
    close(slope, 1 / 6)
    close(x0 + updates, [1, 2, 3])


@pytest.mark.slow
def test_a_black_box_leaks_no_tracer():
    f = jaxfp.black_box(lambda x: np.sum(A / x), lambda x: -A / x**2)
    with jax.checking_leaks():
        sol = jax.jit(lambda b, x0: jaxfp.minimize(f, within(b), x0))(6.0, jnp.ones(3))
    solved(sol, [1, 2, 3])


@pytest.mark.parametrize("solve", [ONE_ROW, slow(two_rows_coupled)])
def test_checkify_finds_nothing_in_a_healthy_solve(solve):
    def both(budget):
        return jax.value_and_grad(lambda b: solve(A, b, jnp.ones(3)).x[0])(budget)

    error, (x, slope) = checkify.checkify(jax.vmap(both), checkify.float_checks)(
        jnp.array([6.0, 12])
    )
    error.throw()
    close([x, slope], [[1, 2], [1 / 6, 1 / 6]])


def test_a_users_own_check_is_reported():
    def f(x):
        checkify.check(x.sum() < 5, "too large")
        return jnp.sum(A / x)

    error, sol = checkify.checkify(lambda: jaxfp.minimize(f, within(6), jnp.ones(3)))()
    assert "too large" in error.get()
    solved(sol, [1, 2, 3])


def test_input_errors_remain_without_chexs_asserts():
    resize = jaxfp.resizer(within(6))
    chex.disable_asserts()
    try:
        with pytest.raises(ValueError, match="does not fit"):
            neyman(upper=jnp.ones(4))
        with pytest.raises(AssertionError, match="shaped like params"):
            resize.update(jnp.ones(1), resize.init(jnp.ones(3)), jnp.ones(3), value=1.0)
    finally:
        chex.enable_asserts()


@pytest.mark.versions
def test_f_may_read_a_ref():
    ref = jax.new_ref(jnp.asarray(A))

    def solve(budget):
        return jaxfp.minimize(lambda x: jnp.sum(ref[...] / x), within(budget), jnp.ones(3))

    solved(solve(6.0), [1, 2, 3])
    ref[...] = jnp.asarray(A[::-1])
    solved(jax.jit(solve)(6.0), [3, 2, 1])
    close(jax.jacrev(lambda b: solve(b).x)(6.0), SHARES[::-1])


@pytest.mark.slow
def test_x_through_a_ref():
    def local(x):
        ref = jax.new_ref(jnp.zeros(3))
        ref[...] = x
        return jnp.sum(A / ref[...])

    close(jax.jacrev(lambda b: jaxfp.minimize(local, within(b), jnp.ones(3)).x)(6.0), SHARES)
    outer = jax.new_ref(jnp.zeros(3))

    def shared(x):
        outer[...] = x
        return jnp.sum(A / outer[...])

    with pytest.raises(TypeError, match="ref"):
        jaxfp.minimize(shared, within(6), jnp.ones(3))


@pytest.mark.slow
def test_a_solve_within_f():
    # The inner optimum is 36 / budget, so the outer problem is sum(36 w / x).
    def outer(total):
        def f(x):
            return jnp.array([1.0, 4]) @ jax.vmap(lambda b: neyman(budget=b).fun)(x)

        return jaxfp.minimize(f, within(total), jnp.ones(2), lower=0.1).x

    x, slope = jax.value_and_grad(lambda total: outer(total)[1])(3.0)
    close([x, slope], [2, 2 / 3])


@pytest.mark.slow
def test_progress_under_checkpoint_and_a_mapped_cond(capfd):
    def solve(budget):
        return neyman(budget=budget, progress=True).x[0]

    close(jax.grad(jax.checkpoint(solve))(6.0), 1 / 6)
    chosen = jax.vmap(lambda b: jax.lax.cond(b > 7, solve, lambda b: b, b))(jnp.array([6.0, 12]))
    close(chosen, [6, 2])
    jax.effects_barrier()
    assert "residual" in capfd.readouterr().err


@pytest.mark.versions
def test_export():
    pytest.importorskip("flatbuffers")

    def solve(a):
        return jaxfp.minimize(lambda x: jnp.sum(a / x), within(6), jnp.ones_like(a), history=True)

    stored = jax.export.export(jax.jit(solve))(A).serialize()
    sol = jax.export.deserialize(stored).call(A[::-1])
    solved(sol, [3, 2, 1])
    close(sol.history.fun[0], 14)
    with pytest.raises(TypeError, match="symbolic"):
        jax.export.export(jax.jit(solve))(
            jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
        )


@pytest.mark.slow
def test_a_training_run_resumes_from_a_checkpoint():
    serialization = pytest.importorskip("flax.serialization")
    resize, x0 = (
        optax.chain(optax.scale(1.0), jaxfp.resizer(lambda x: x["a"].sum() + x["b"] - 6)),
        {"a": jnp.ones(2), "b": jnp.ones(())},
    )

    def f(x):
        return jnp.sum(jnp.exp(-A * jnp.append(x["a"], x["b"])))

    (x, state), _ = iterate(resize, f, x0, 2)
    loaded = serialization.from_bytes(resize.init(x0), serialization.to_bytes(state))
    chex.assert_trees_all_equal(iterate(resize, f, x, 3, loaded), iterate(resize, f, x, 3, state))
    chex.assert_trees_all_equal_structs(
        optax.tree_utils.tree_map_params(resize, jnp.copy, state), state
    )


def test_data_changed_in_place_is_not_stale():
    a = A.copy()
    with jax.enable_x64(False):
        jaxfp.minimize(jax.jit(lambda x: jnp.sum(a / x)), within(6), jnp.ones(3))
        a[:] = A[::-1]
        solved(
            jaxfp.minimize(lambda x: jnp.sum(a / x), within(6), jnp.ones(3)), [3, 2, 1], rtol=1e-4
        )
        close(jax.jit(lambda x: a * x)(1.0), A[::-1])


def test_a_new_number_in_a_nested_jit_is_seen():
    def solve(a, c):
        return jaxfp.minimize(jax.jit(lambda x: c * jnp.sum(a / x)), within(6), jnp.ones(3))

    solved(solve(A, 2.0), [1, 2, 3], 2)
    solved(solve(A[::-1].copy(), 3.0), [3, 2, 1], 3)


@pytest.mark.slow
def test_the_cache_tells_batching_rules_and_contexts_apart():
    def solve(factor):
        @jax.custom_batching.custom_vmap
        def data(b):
            return b

        data.def_vmap(lambda size, batched, b: (factor * b, True))

        def one(b):
            return jaxfp.minimize(
                lambda x: jnp.sum(A / x), lambda x: x.sum() - data(b), jnp.ones(3)
            ).x

        return jax.vmap(one)(jnp.array([6.0]))[0]

    close([solve(1), solve(2)], [[1, 2, 3], [2, 4, 6]])

    def noisy(partitionable):
        def weights(key):
            with jax.threefry_partitionable(partitionable):
                return 1 + jax.random.uniform(key, (3,))

        key = jax.random.key(0)
        sol = jaxfp.minimize(lambda x: jnp.sum(weights(key) ** 2 / x), within(1), jnp.ones(3))
        solved(sol, weights(key) / weights(key).sum())

    noisy(True), noisy(False)


@pytest.mark.versions
def test_a_collective_in_f_is_refused():
    def solve(a):
        return jaxfp.minimize(lambda x: jax.lax.psum(jnp.sum(a / x), "i"), within(6), jnp.ones(3)).x

    with pytest.raises(TypeError, match=r"psum.*shard"):
        jax.vmap(solve, axis_name="i")(jnp.stack([A, A[::-1]]))


@pytest.mark.versions
def test_a_jitted_batch_over_a_numpy_array_that_it_closes_over():
    def solve(a):
        return jaxfp.minimize(lambda x: jnp.sum(a / x), lambda x: x.sum() - 6, jnp.ones(3)).x

    data = np.array([[1.0, 4, 9], [9, 4, 1]])
    close(jax.jit(lambda: jax.vmap(solve)(data))(), np.sqrt(data))
