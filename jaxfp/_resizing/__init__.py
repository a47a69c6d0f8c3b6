"""The separable model, which the dual solver and `sqp` share.

`formula` gives each variable's move for given multipliers. `multiplier` finds that of one row, and
`dual_newton` those of several, on a model that `convex` has made strictly convex. `elastic` runs
those two on dense rows, and relaxes the rows that no move can meet.
"""
