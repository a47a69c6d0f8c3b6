"""Three ways to solve with the KKT matrix, behind one interface. See `base`."""

from .base import Algebra, Factor, Hessian, Jacobian, Oracle, Product, Values
from .dense import Dense
from .iterative import Iterative
from .sparse import LAPACK, Sparse

__all__ = [
    "LAPACK",
    "Algebra",
    "Dense",
    "Factor",
    "Hessian",
    "Iterative",
    "Jacobian",
    "Oracle",
    "Product",
    "Sparse",
    "Values",
]
