"""The dual solver, for separable problems with exact derivatives.

For given multipliers, each variable minimises its own term of the Lagrangian f + mu . g. The
resizing formula says where, and a step finds the multipliers at which those moves meet the rows.
Where the formula is not exact, a radius for each variable safeguards its search in one dimension.
"""

from .iteration import solve

__all__ = ["solve"]
