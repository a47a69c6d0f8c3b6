"""The step where products with the Hessian are costly: form it for the variables that may move.

Such a product mostly waits for its data to be read, so a block of columns costs only a few. The
model is then solved exactly on that working set, however badly it is conditioned.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import vec as v
from ..._arrays.control import loop, select, when
from ..._arrays.rows import product
from ..._arrays.vec import Vec
from ..._linalg import complementarity, dense
from ..._linalg.kkt_matrix import KKTMatrix
from ..._nlp import Hessian, violation
from ..._resizing.formula import Model
from ..._resizing.multiplier import Allocation
from . import coupling as matrix_free
from .coupling import Coupling, Result

# A block of columns costs about as much as this many single products.
_BLOCK, _BLOCK_COST = 32, 7
_MOST_BLOCKS = 8
# Room for the variables that the step may release, beside the free ones.
_SPARE = 1.25


def solve(
    model: Model,
    coupling: Coupling,
    equality: Any,
    guess: Array,
    scale: Array,
    row_scale: Array,
    active: Array,
) -> Result:
    """`coupling.solve`, to which it falls back where columns would cost more, or fail."""
    n, priority = model.grad.size, _priority(model, coupling.diagonal, guess)
    # An exact step may leave out none that could move.
    wanted = v.count(priority > jnp.where(coupling.final, 0, 1), guess.dtype)
    blocks = jnp.ceil(jnp.clip(wanted * _SPARE, 1, n) / _BLOCK)
    pays = (blocks <= _MOST_BLOCKS) & (blocks * _BLOCK_COST < coupling.expected)
    pays &= active & coupling.applies

    def factored(_: Result) -> Result:
        ranks = priority.blocks[0].astype(jnp.float32)
        ranks, order = lax.top_k(ranks, min(_MOST_BLOCKS * _BLOCK, n))
        count = jnp.where(pays, jnp.minimum(blocks * _BLOCK, n), 0).astype(jnp.int32)
        matrix = _columns(coupling.hessian, order, n, count, guess.dtype)
        used = (ranks > -2) & (jnp.arange(len(order), dtype=count.dtype) < count)
        result = _on_working_set(model, matrix, order, used, equality, guess, row_scale)
        return result._replace(products=count, effort=jnp.int32(coupling.expected))

    direct = when(pays, factored, Result.blank(model, guess))
    search = equality, guess, scale, row_scale, active & ~direct.settled
    result = matrix_free.solve(model, coupling, *search)
    return select(
        direct.settled, direct, result._replace(products=result.products + direct.products)
    )


def _priority(model: Model, diagonal: Vec, mu: Array) -> Vec:
    """2 if free; up to 1 if it presses to leave its limit; negative if not, and -2 if fixed."""
    (down, up), descent = model.limits, -model.grad - model.jac.rmv(mu)
    urge = (abs(descent) / v.sqrt(diagonal)).or_zero()
    urge = (urge / urge.max()).or_zero()
    urge = v.where(v.where(descent > 0, up > 0, down < 0), v.maximum(urge, 1e-30), -urge)
    return v.where((down < 0) & (up > 0), 2, v.where(down < up, urge, -2))


def _columns(hessian: Hessian, order: Array, n: int, count: Array, dtype: Any) -> Array:
    """The Hessian in the variables of `order`. Only the first `count` columns are formed."""
    size, width = len(order), min(_BLOCK, len(order))

    def fill(s: tuple[Array, Array]) -> tuple[Array, Array]:
        done, matrix = s
        units = jax.nn.one_hot(lax.dynamic_slice_in_dim(order, done, width), n, dtype=dtype)
        block = dense.applied(hessian, units)[:, order]
        return done + width, lax.dynamic_update_slice_in_dim(matrix, block, done, 0)

    blank = jnp.int32(0), jnp.zeros((size, size), dtype)
    return loop(lambda s: s[0] < count, fill, blank, count > 0)[1]


def _on_working_set(
    model: Model,
    hessian: Array,
    order: Array,
    used: Array,
    equality: Any,
    guess: Array,
    row_scale: Array,
) -> Result:
    p, size, shape = model.precision, len(order), model.g.shape
    down, up, grad = (a.blocks[0][order] for a in (*model.limits, model.grad))
    root, g = jnp.where(used, jnp.diagonal(hessian) ** -0.5, 0), jnp.ravel(model.g)
    jac = jnp.broadcast_to(model.jac.blocks[0], (*shape, model.grad.size)).reshape(len(g), -1)
    jac, grad = jnp.where(used, jac[:, order], 0), jnp.where(used, grad, 0)
    matrix, unit = KKTMatrix.of(hessian, root, jac)
    slight = jnp.append(jnp.full_like(root, p.noise), jnp.full_like(g, p.eps**0.8))
    matrix = matrix._replace(damping=slight)
    convex = used.any() & matrix.is_convex(jnp.append(used, jnp.zeros(len(g), bool)))

    # From the last multipliers, so that the damping of the rows fades as those settle.
    equality, mu = jnp.ravel(jnp.array(equality)), jnp.ravel(guess)
    descent = -grad - product(mu, jac)
    low = jnp.append(jnp.where(used, down / root, 0), jnp.where(equality, -jnp.inf, -mu / unit))
    high = jnp.append(jnp.where(used, up / root, 0), jnp.full_like(g, jnp.inf))
    side = jnp.where(low >= 0, -1, high <= 0).astype(g.dtype)
    q = jnp.append(-descent * root, -g * unit)
    u, side, solved = complementarity.solve(matrix, q, low, high, side, convex)

    move = jnp.where(side[:size] < 0, down, jnp.where(side[:size] > 0, up, u[:size] * root))
    move, mu = jnp.where(used, move, 0), jnp.where(side[size:] < 0, 0, mu + u[size:] * unit)
    left = violation(g + product(jac, move), equality)
    met = (left <= p.eps**0.7 * (row_scale + product(jnp.abs(jac), jnp.abs(move)))).all()
    value = (move * (product(move, hessian) / 2 + grad + product(mu, jac))).sum()
    whole = Vec((jnp.zeros_like(model.grad.blocks[0]).at[order].set(move),))
    plan = Allocation(whole, mu.reshape(shape), jnp.asarray(False))
    return Result(plan, value, convex & solved & met, jnp.int32(0), jnp.int32(0), ~convex)
