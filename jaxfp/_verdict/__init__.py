"""The test of optimality, which all solvers share."""
