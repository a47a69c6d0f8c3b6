"""The tests that alone decide a status, for every solver.

`success` decides `SUCCESS`, from `kkt`, `conditioning` and `second_order`. `farkas` decides
`INFEASIBLE`, and `ray` decides `UNBOUNDED`.
"""
