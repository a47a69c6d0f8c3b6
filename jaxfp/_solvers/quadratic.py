"""A small quadratic program: form its matrices, guess the active set, and run the general loop."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import dense
from .._arrays.control import like, tie
from .._arrays.rows import product
from .._arrays.vec import Vec
from .._methods.active_set import SLIGHT, ActiveSet
from .._nlp import Problem, Quadratic, Slopes
from .general import curvature, iteration
from .outcome import Options, Outcome
from .pieces import Pieces

# Steps of ADMM, their over-relaxation, and the weight of a row beside that of a bound.
_STEPS, _RELAXATION, _ROW_WEIGHT = 40, 1.7, 2.0


def solve(problem: Problem, pieces: Pieces, options: Options) -> Outcome:
    problem = problem._replace(quadratic=_quadratic(problem, pieces.slopes))
    pieces = Pieces(problem, pieces.slopes)
    end = iteration.solve(ActiveSet(), curvature.Constant, problem, pieces, options)
    return end._replace(nfev=end.nfev + 1, nhev=end.nhev + problem.start.size)


def _quadratic(problem: Problem, slopes: Slopes) -> Quadratic:
    p, n, zeros = problem.precision, problem.start.size, problem.blank_rows()
    # Not at the start, so that a batch whose lanes share the matrices forms them once.
    origin = Vec((like(problem.start.blocks[0], jnp.zeros(n, zeros.dtype)),))
    weights = [zeros] if zeros.ndim else []
    hessian = dense.matrix_of(
        lambda d: jax.jvp(lambda x: slopes(x, *weights)[0][0], (origin,), (d,))[1], origin
    )
    (grad, jac), (_, g) = slopes(origin)
    diagonal = jnp.diagonal(hessian)
    root = jnp.maximum(diagonal, p.tiny**0.5) ** -0.5
    shift = p.eps**SLIGHT / 2 * jnp.eye(n, dtype=zeros.dtype)
    convex = dense.is_definite(hessian * root * root[:, None] + shift)
    root = jnp.where(diagonal > 0, root, jnp.where(diagonal.max() > 0, root.min(), 1))
    rows = jac.blocks[0].reshape(-1, n) * root
    unit = _ROW_WEIGHT * jnp.maximum((rows * rows).sum(1), p.tiny) ** -0.5
    lower, upper = (bound.blocks[0] for bound in problem.box)
    most = -jnp.ravel(g) * unit
    z = _admm(
        hessian * root * root[:, None],
        grad.blocks[0] * root,
        rows * unit[:, None],
        jnp.append(lower / root, jnp.where(jnp.array(problem.rows.equality), most, -jnp.inf)),
        jnp.append(upper / root, most),
    )
    mu = jnp.where(jnp.array(problem.rows.equality) | (z[n:] > most), (z[n:] - most) * unit, 0)
    return Quadratic(hessian, convex, jnp.clip(z[:n] * root, lower, upper), mu)


def _admm(hessian: Array, grad: Array, rows: Array, lower: Array, upper: Array) -> Array:
    """After a few steps, the value of each variable and row plus the multiplier of its limit.

    The steps share one factor and have no test, so together they cost less than factoring a face.
    """
    both = jnp.concatenate([jnp.eye(len(grad), dtype=grad.dtype), rows])
    half = dense.whitened(hessian + product(both.T, both), both.T)
    matrix = product(half.T, half)
    offset = -product(grad, matrix[: len(grad)])

    def improve(_: Array, z: Array) -> Array:
        inside = jnp.clip(z, lower, upper)
        return z + _RELAXATION * (product(2 * inside - z, matrix) + offset - inside)

    return lax.fori_loop(0, _STEPS, improve, tie((offset + lower + upper)[0] > 0, offset))
