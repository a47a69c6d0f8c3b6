"""Where products with the Hessian are costly, form its columns for the variables that may move.

Such a product mostly waits for its data to be read, so many at once cost little more than one.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import vec as v
from .._arrays.control import largest_lane, loop
from .._arrays.rows import product
from .._arrays.vec import Vec
from .._nlp import Hessian, Point, Problem

# A block of columns costs about as much as this many single products.
_BLOCK, _BLOCK_COST = 32, 3
_MOST_BLOCKS = 8
# The step may release more variables than those that press to move now.
_SPARE = 1.5


def stored(
    problem: Problem, point: Point, mu: Array, hessian: Hessian, expected: Array | int
) -> Hessian:
    """`hessian`, from stored columns if those cost less than the `expected` number of products."""
    if not (problem.structure.costly and problem.flat):
        return hessian
    x, box, descent = point.x, problem.box, point.descent(mu)
    pressed = (abs(descent) / problem.slope_size(point, mu)).or_zero()
    rank = v.where(box.free(x), 2, v.where(box.can_move(x, descent), pressed, -pressed))
    priority = rank.blocks[0].astype(jnp.float32)
    width = min(_BLOCK, x.size)
    most = min(-(-x.size // width), _MOST_BLOCKS)
    order = lax.top_k(priority, min(most * width, x.size))[1]
    order = jnp.pad(order, (0, most * width - len(order)), constant_values=x.size)
    needed = jnp.ceil((priority > 0).sum(dtype=x.dtype) * _SPARE / width).clip(
        max=-(-x.size // width)
    )
    blocks = jnp.where((needed <= most) & (needed * _BLOCK_COST < expected), needed, 0)

    def fill(s: tuple[Array, Array]) -> tuple[Array, Array]:
        done, columns = s
        units = jax.nn.one_hot(order.reshape(most, width)[done], x.size, dtype=x.dtype)
        block = jax.vmap(lambda unit: hessian(Vec((unit,))).blocks[0])(units)
        return done + 1, columns.at[done].set(block)

    blank = jnp.int32(0), jnp.zeros((most, width, x.size), x.dtype)
    columns = loop(lambda s: s[0] < blocks, fill, blank, blocks > 0)[1].reshape(-1, x.size)
    held = jnp.arange(most * width, dtype=x.dtype) < blocks * width
    missing = jnp.ones(x.size, bool).at[order].set(~held, mode="drop")

    def from_columns(d: Vec) -> Vec:
        return Vec((product(d.blocks[0].at[order].get(mode="fill", fill_value=0), columns),))

    def apply(d: Vec) -> Vec:
        beyond = (Vec((missing,)) & (abs(d) > 0)).any()
        return lax.cond(largest_lane(beyond), hessian, from_columns, d)

    return apply
