"""Break the ties between linear variables that offset each other, in favour of small ones.

Secants take many steps down a steep curve, and meanwhile linear variables run far to make up for
it. If some use what others supply, at the same return, nothing would bring them back, and their
rounding would hide f and g. So they pay a proximal term, whose slope is below the tolerance.
"""

import jax

from ..._arrays import vec as v
from ..._arrays.vec import Vec
from ..._resizing.formula import Model


def drawn_back(model: Model, x: Vec, offsetting: Vec) -> Model:
    pull = v.where(offsetting, abs(model.grad) * v.sign(x), 0) * (model.precision.tol / 2)
    curvature = jax.tree.map(
        lambda a: v.where(offsetting, 0, a), model.curvature, is_leaf=lambda a: isinstance(a, Vec)
    )
    curvature = curvature._replace(of_f=v.where(offsetting, pull / x, curvature.of_f))
    return model._replace(grad=model.grad + pull, curvature=curvature)
