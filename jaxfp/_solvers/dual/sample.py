"""A first multiplier from a sample of the variables, which saves a large problem a pass or two.

It is only a guess, so a sample that misses a heavy tail costs passes and never accuracy.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import target
from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._resizing import multiplier
from ..._resizing.formula import Model

# So many variables give mu to about 1%. Below `LEAST`, a sample saves less than it costs.
_SIZE, LEAST = 2**14, 2**18
_LEAST_ON_GPU = 2**25
_ACCURACY = 1e-4


def guess(model: Model, equality: bool, mean: Array, row_scale: Array, active: Array) -> Array:
    """`mean` is the mean return, and stands wherever the sample says nothing."""
    x = model.limits.x
    cpu, sharded = target.current()
    # A sharded sample would be gathered.
    if sharded or x.size < (LEAST if cpu else _LEAST_ON_GPU):
        return mean
    stride = x.size // _SIZE | 1  # odd, so as not to keep step with the columns of a table
    every = v.lift(lambda a, b: jnp.broadcast_to(a, b.shape).ravel()[::stride] if a.ndim else a)
    model = jax.tree.map(
        lambda a: every(a, x) if isinstance(a, Vec) else a,
        model._replace(g=model.g / stride, idle=None, relax=False),
        is_leaf=lambda a: isinstance(a, Vec),
    )
    plan = multiplier.search(model, equality, mean, mean, _ACCURACY * row_scale / stride, active)
    return jnp.where(plan.infeasible | (plan.mu == 0), mean, plan.mu)
