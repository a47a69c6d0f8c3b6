"""Curvature from autodiff, for separable and for coupled variables."""
