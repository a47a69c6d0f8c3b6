"""The dual solver's step for very many rows, whose Jacobian is known only by its products."""

from .rules import Sparse

__all__ = ["Sparse"]
