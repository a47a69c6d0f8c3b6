"""Ready-made models.

Each is a pytree of its data, with `f`, `g`, `x0`, `lower` and `upper` for `minimize`,
and a `solve` method that passes them. So a model goes through `jit`, `vmap` and `grad`
as it is, and a batch of random problems is one `vmap` over keys.
"""

from ._bethel import MultivariateSampling
from ._calibration import Calibration
from ._cantilever import Cantilever
from ._inventory import Inventory
from ._model import Model
from ._posynomial import Posynomial
from ._rounding import round_allocation
from ._sampling import LeastCostSampling, Sampling
from ._search import Search
from ._truss import LeastMassTruss, StiffestTruss, StressLimitedTruss, Truss
from ._water_filling import WaterFilling

__all__ = [
    "Calibration",
    "Cantilever",
    "Inventory",
    "LeastCostSampling",
    "LeastMassTruss",
    "Model",
    "MultivariateSampling",
    "Posynomial",
    "Sampling",
    "Search",
    "StiffestTruss",
    "StressLimitedTruss",
    "Truss",
    "WaterFilling",
    "round_allocation",
]
