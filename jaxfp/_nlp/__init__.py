"""The nonlinear program as the kernels see it: a box, rows, and points with their derivatives."""

from .box import Box, Sizes
from .point import Curvature, Hessian, Logistic, Point, Shape
from .problem import Piece, Problem, Slopes, Warm
from .rows import OneRow, SeveralRows, SparseRows, violation

__all__ = [
    "Box",
    "Curvature",
    "Hessian",
    "Logistic",
    "OneRow",
    "Piece",
    "Point",
    "Problem",
    "SeveralRows",
    "Shape",
    "Sizes",
    "Slopes",
    "SparseRows",
    "Warm",
    "violation",
]
