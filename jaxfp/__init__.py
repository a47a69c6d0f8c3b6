"""Share out limited resources optimally: minimise f(x) subject to g(x) <= 0 and bounds."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _legacy
from ._black_box import black_box
from ._minimize import minimize
from ._resizer import ResizerState, resizer
from ._scipy import scipy_method
from ._solution import ConvergenceWarning, History, Solution, Solver, Status
from ._solvers.adaptive import Adaptive
from ._solvers.paper.criteria import OptimalityCriteria
from ._solvers.paper.fixed_point import Averaged, Geometric, PaperStop
from ._study import study

if TYPE_CHECKING:
    from . import plot as plot
    from . import problems as problems

__version__ = "0.2.0"

_legacy.install()

__all__ = [
    "Adaptive",
    "Averaged",
    "ConvergenceWarning",
    "Geometric",
    "History",
    "OptimalityCriteria",
    "PaperStop",
    "ResizerState",
    "Solution",
    "Solver",
    "Status",
    "black_box",
    "minimize",
    "resizer",
    "scipy_method",
    "study",
]


def __getattr__(name: str) -> Any:
    # On first use, since `plot` needs matplotlib and `problems` builds on the names above.
    if name in ("plot", "problems"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'jaxfp' has no attribute {name!r}")
