"""The solvers, and the choice between them."""
