"""Implicit differentiation of a KKT point."""
