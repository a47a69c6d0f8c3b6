"""The numerical kernels alone, which compile little, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxfp._arrays.linear_operator import LinearOperator, Pair
from jaxfp._arrays.rows import Rows
from jaxfp._arrays.target import Target, targeting
from jaxfp._arrays.vec import Vec
from jaxfp._certificate import multipliers, ray
from jaxfp._certificate.second_order import Finding
from jaxfp._certificate.success import certify
from jaxfp._derivatives import linear
from jaxfp._linalg import complementarity, definite, minres
from jaxfp._linalg.cg import conjugate_gradients
from jaxfp._linalg.kkt_matrix import KKTMatrix
from jaxfp._nlp import Box, Curvature, Problem, Shape
from jaxfp._resizing import elastic, multiplier
from jaxfp._resizing.dual_newton import Dual
from jaxfp._resizing.formula import Model, MoveLimits
from jaxfp._solvers.secant.bfgs import block_bfgs
from jaxfp._tracing import program
from jaxfp._tracing.simplify import simplified
from jaxfp._tracing.structure import Structure

from .common import close

RNG = np.random.default_rng(0)
DESIGN, TARGET = RNG.normal(size=(12, 6)), RNG.normal(size=12)
YES = np.True_


def vec(a):
    return Vec((jnp.asarray(a, float),))


def times(matrix):
    return lambda u: vec(matrix @ u.blocks[0])


def cg(matrix, rhs, running, reach=None):
    start = vec(np.zeros(len(rhs)))
    return conjugate_gradients(times(matrix), vec(rhs), start, lambda u: u, running, YES, reach)


def test_conjugate_gradients_solve_least_squares():
    end = cg(DESIGN.T @ DESIGN, DESIGN.T @ TARGET, lambda s: s.energy > 1e-24)
    best, left = np.linalg.lstsq(DESIGN, TARGET, rcond=None)[:2]
    close(end.x.blocks[0], best)
    close(end.value, (left[0] - TARGET @ TARGET) / 2)


@pytest.mark.parametrize("curvature", [-1, -1e-12, 1e-12])
def test_conjugate_gradients_stop_at_their_reach_without_enough_curvature(curvature):
    def running(s):
        return (s.curvature > 0) | (s.steps == 1)

    end = cg(curvature * np.eye(2), [1, -2], running, vec([1, 0.5]))
    close(end.x.blocks[0], [0.25, -0.5])
    assert (end.curvature < 0) == (curvature < 0)


def test_minres_solves_an_indefinite_system():
    matrix = DESIGN[:6] + DESIGN[:6].T
    end = minres.solve(times(matrix), vec(TARGET[:6]), lambda s: s.norm > 1e-12, lambda *_: ~YES)
    close(end.x.blocks[0], np.linalg.solve(matrix, TARGET[:6]))


def test_a_quadratic_program_with_lower_bounds_is_nonnegative_least_squares():
    x = jax.jit(definite.minimum)(DESIGN.T @ DESIGN, DESIGN.T @ TARGET, np.zeros(6), YES)
    close(x, scipy.optimize.nnls(DESIGN, TARGET)[0])


def test_a_complementarity_problem_is_bounded_least_squares():
    matrix = KKTMatrix(DESIGN.T @ DESIGN, np.ones(6), np.zeros((0, 6)), np.zeros(6))
    bounds = np.full(6, -0.1), np.full(6, 0.2)
    end = jax.jit(complementarity.solve)(matrix, -DESIGN.T @ TARGET, *bounds, np.zeros(6), YES)
    assert end.solved
    close(end.u, scipy.optimize.lsq_linear(DESIGN, TARGET, bounds, "bvls").x)


def bordered(h, normal, rhs, border):
    diagonal = linear.Diagonal(vec(h), vec(np.ones(3)), vec(np.ones(3)) > 0)
    dx, dmu = linear.solve_separable(vec(normal), diagonal, vec(rhs), jnp.asarray(border))
    return np.append(dx.blocks[0], dmu)


@pytest.mark.parametrize("h", [(1, 2, 3), (1, 0, 3), (1, -0.1, 3), (1, 1e-14, 3)])
def test_a_bordered_diagonal_system_with_a_linear_or_a_concave_variable(h):
    normal, rhs = np.array([1.0, -2, 5]), TARGET[:4]
    matrix = np.block([[np.diag(h), normal[:, None]], [normal, 0]])
    close(bordered(h, normal, rhs[:3], rhs[3]), np.linalg.solve(matrix, rhs), 1e-10)


def test_linear_variables_that_tie_follow_only_a_change_that_keeps_the_tie():
    close(bordered((2, 0, 0), np.ones(3), (5, 1, 1), 8.0), [2, 3, 3, 1])
    assert np.isnan(bordered((2, 0, 0), np.ones(3), (5, 1, 2), 8.0)).all()


def test_a_tiny_multiplier_is_dropped_unless_it_offsets_one_that_counts():
    """f ignores the last three variables. Two of them chain the first three rows together."""
    x, grad = Vec((jnp.ones(5),)), Vec((jnp.array([1, 1e-12, 0, 0, 0]),))
    jac = jnp.array([[0, -1, 1, 0, 0], [0, 0, -1, 1, 0], [0, 0, 0, -1, 0], [0, 0, 0, 0, 1.0]])
    problem = Problem.of(Box(x * 0, x * 2), x, np.zeros(4, bool), Structure(*[False] * 3))
    point = problem.point(x, jnp.ones(()), jnp.zeros(4), grad, Rows((jac,)))
    mu = multipliers.significant(problem, point, None, jnp.full(4, 1e-12), 1e-8)
    close(mu, [1e-12, 1e-12, 1e-12, 0])


@pytest.mark.versions
def test_a_simplified_program_is_shorter_and_keeps_its_effects():
    seen = []

    def body(_, x):
        jax.debug.callback(seen.append, jnp.cos(x))
        jnp.tan(x)
        return jax.jit(jnp.sin)(x) + jnp.where(x > 0, jnp.sin(x), jnp.sin(x))

    closed = simplified(jax.make_jaxpr(lambda x: jax.lax.fori_loop(0, 2, body, x))(1.0))
    names = [eqn.primitive.name for eqn in program.equations(closed.jaxpr)]
    assert names.count("sin") == 1 and not {"tan", "jit", "select_n"} & set(names)
    close(program.function_of(closed)(1.0), [2 * np.sin(2 * np.sin(1))])
    jax.effects_barrier()
    close(np.sort(seen), np.cos([2 * np.sin(1), 1]))


@pytest.mark.versions
@pytest.mark.parametrize("name", ["add", "max", "min"])
@pytest.mark.parametrize("axes", [None, (None, 0), (0, 0)])
def test_a_gpu_spreads_a_crowded_scatter_over_copies(name, axes):
    rng, n = np.random.default_rng(0), 2**16
    groups, values = rng.integers(0, 6, (3, n), np.int8), rng.normal(size=(3, n))
    groups[1:] = groups[1:] if axes == (0, 0) else groups[0]
    expected = np.ones((3, 7))  # the sixth group is dropped, and the seventh is empty
    for lane in range(3):
        kept = groups[lane] != 5
        ufunc = {"add": np.add, "max": np.maximum, "min": np.minimum}[name]
        ufunc.at(expected[lane], groups[lane, kept], values[lane, kept])
    groups[groups == 5] = 99

    def by_group(groups, values):
        return getattr(jnp.ones(7).at[groups], name)(values, mode="drop")

    args = groups if axes == (0, 0) else groups[0], values if axes else values[0]
    with targeting(Target(cpu=False)):
        closed = simplified(jax.make_jaxpr(jax.vmap(by_group, axes) if axes else by_group)(*args))
    (scatter,) = (e for e in closed.jaxpr.eqns if e.primitive.name.startswith("scatter"))
    assert scatter.outvars[0].aval.size > 1000
    close(program.function_of(closed)(*args)[0], expected if axes else expected[0], 1e-10)


def test_block_bfgs_satisfies_every_secant_equation():
    steps = RNG.normal(size=(3, 6))
    changes = steps @ DESIGN.T @ DESIGN
    product = block_bfgs(Rows((steps,)), Rows((changes,)))
    close([product(vec(s)).blocks[0] for s in steps], changes)


# At x = 1: f', f'', the shape (p, p + q), and where f' = -mu.
CURVES = {
    "1 / x": (-1, 2, (1, 3), lambda mu: mu**-0.5),
    "-log x": (-1, 1, (1, 2), lambda mu: 1 / mu),
    "exp(1 - x)": (-1, 1, (0, 1), lambda mu: 1 - np.log(mu)),
    "x log x": (1, 1, (1, 1), lambda mu: np.exp(-mu - 1)),
    "(x - 2)^2": (-2, 2, (0, 0), lambda mu: 2 - mu / 2),
}


def model(g):
    slope, h, shape, _ = zip(*CURVES.values(), strict=True)
    curvature = Curvature(vec(h), None, Shape(*map(vec, np.transpose(shape))))
    limits = MoveLimits(vec(np.full(5, -99)), vec(np.full(5, 99)))
    return Model(jnp.asarray(g), vec(slope), vec(np.ones(5)), curvature, limits)


def minima(mu):
    return np.array([curve[-1](mu) for curve in CURVES.values()])


def test_the_resizing_formula_is_exact_for_its_curves():
    moves = jax.jit(jax.vmap(lambda mu: model(0.0).move(mu).blocks[0]))(np.array([0.1, 1.5, 8]))
    close(1 + moves, [minima(mu) for mu in (0.1, 1.5, 8)], 1e-12)


def test_the_multiplier_is_found_from_any_guess():
    def root(guess):
        return multiplier.root(model(5 - minima(0.3).sum()), False, guess, guess, 5.0, YES)

    close(jax.jit(jax.vmap(root))(np.array([1e-9, 0.4, 1e9])).mu, 0.3, 1e-12)


@pytest.mark.parametrize("sparse", [False, True])
def test_newton_finds_the_multipliers_of_dense_and_of_sparse_rows(sparse):
    """Project onto a cone. One of its rows is the sum of two others."""
    matrix, z = np.vstack([DESIGN[:4], DESIGN[:2].sum(0)]), DESIGN[:4].T @ [1, 2, -1, 3]
    mu = scipy.optimize.nnls(matrix.T, z)[0]

    def solve(z):
        x, zeros, jac = vec(0 * z), jnp.zeros(5), Rows((jnp.asarray(matrix),))
        if sparse:
            pairs = (Pair(a.mv, a.rmv) for a in (jac, abs(jac), jac * jac))
            jac = LinearOperator.of(x, zeros, *pairs)
        curvature, limits = Curvature(x + 1, None, None), MoveLimits(x - 99, x + 99)
        model = Model(zeros, vec(-z), jac, curvature, limits)
        dual = Dual.of(model, zeros + 1, zeros, zeros + 1e9)
        start = dual.begin(zeros, zeros, zeros + 1e-3, YES)
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: dual.improved(s)[0], start)

    end = jax.jit(solve)(z)
    assert end.steps < 30 and (end.mu >= 0).all()
    close(end.move.value.blocks[0], z - mu @ matrix, 1e-9)


def test_a_slight_conflict_is_rounding_only_if_no_variable_can_remove_it():
    """x = 0 and x + c y = 2e-6, where x is all but linear, and a cost holds y at zero."""

    def solve(c):
        jac, ones = Rows((jnp.array([[1, 0], [1, c]]),)), jnp.ones(2)
        curvature = Curvature(vec([1e-8, 0.1]), None, None)
        limits = MoveLimits(vec([-9, 0]), vec([9, 9]))
        model = Model(jnp.array([0, -2e-6]), vec([-1, 1e-4]), jac, curvature, limits)
        model = model._replace(length=vec(ones), rounding=3.6e-6)
        return elastic.allocate(model, np.ones(2, bool), ones / 2, ones, ones, YES)

    end = jax.jit(jax.vmap(solve))(np.array([1e-3, 0]))
    np.testing.assert_allclose(end.move.blocks[0], [[0, 2e-3], [0, 0]], atol=3e-6)
    assert not end.infeasible.any()


@pytest.mark.parametrize(("error", "passes"), [(1e-7, True), (2e-4, False)])
def test_multipliers_that_cancel_hide_no_error_in_a_small_variable(error, passes):
    """f = sum(x log(x / w) - x). The last two rows are the same, and hold only small variables."""
    w, jac = np.array([1e6, 1, 1]), Rows((jnp.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 1]]),))
    x, mu = vec(w * np.e * [1, 1 + error, 1 - error]), jnp.array([-1, 4000, -4001.0])
    problem = Problem.of(Box(x * 0, x + np.inf), x, np.ones(3, bool), Structure(linear=True))

    def success(tol):
        point = problem.point(x, jnp.ones(()), jnp.zeros(3), vec(jnp.log(x.blocks[0] / w)), jac)
        found, curvature = Finding(YES, ~YES), Curvature(1 / x, None, None)
        return certify(problem, point, mu, curvature, lambda _: (found, None), tol, YES).success

    assert jax.jit(success)(3.6e-6) == passes


@pytest.mark.parametrize(("size", "feasible"), [(10, True), (1e7, False)])
def test_rounded_rows_that_meet_only_far_out_show_no_feasible_point(size, feasible):
    """x - y <= 0 and y - c x + 1 <= 0 hold from x = 1 / (c - 1), which rounding may have made."""
    start, jac = vec(np.ones(2)), Rows((jnp.array([[1, -1], [-1 - 2 / size, 1]]),))
    problem = Problem.of(Box(start * 0, start + np.inf), start, [False] * 2, Structure(linear=True))
    x, horizon = start * size, jnp.asarray(1 / problem.precision.negligible)
    rows = jac.mv(x) + jnp.array([0, 1]), jac, jac.abs_mv(x)
    assert ray.is_feasible(problem, jnp.asarray(False), x, *rows, horizon)
    rounded = problem._replace(rounding=3.6e-6)
    assert ray.is_feasible(rounded, jnp.asarray(False), x, *rows, horizon) == feasible
