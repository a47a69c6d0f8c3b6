"""Conjugate gradients, MINRES, and small dense factors and quadratic programs."""
