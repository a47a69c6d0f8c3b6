"""Clarabel on the factor portfolio, with the exposures as variables so that it is sparse."""

import numpy as np
from scipy import sparse


def clarabel(factors, own, mean, *, cost=0.0, turnover=None):
    """Its own solve time, and f. The size of each trade is a variable too, if it matters."""
    import clarabel

    (n, k), eye = factors.shape, sparse.identity(len(own))
    rows = [[factors.T, -sparse.identity(k)], [np.ones((1, n)), None], [-eye, None], [eye, None]]
    square, linear = 10 * np.r_[own, np.ones(k)], np.r_[-mean, np.zeros(k)]
    limits = np.r_[np.zeros(k), 1, np.zeros(n), np.full(n, 20 / n)]
    if cost or turnover:
        rows = [*([*row, None] for row in rows), [eye, None, -eye], [-eye, None, -eye]]
        square, linear = np.r_[square, np.zeros(n)], np.r_[linear, np.full(n, cost)]
        limits = np.r_[limits, np.full(n, 1 / n), np.full(n, -1 / n)]
    if turnover:
        rows, limits = [*rows, [None, None, np.ones((1, n))]], np.r_[limits, turnover]
    rows = sparse.bmat([[a if a is None else sparse.coo_matrix(a) for a in r] for r in rows], "csc")
    cones = [clarabel.ZeroConeT(k + 1), clarabel.NonnegativeConeT(len(limits) - k - 1)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = sparse.diags(square, format="csc"), linear, rows, limits, cones, settings
    ends = [clarabel.DefaultSolver(*problem).solve() for _ in range(3)]
    assert str(ends[0].status) == "Solved"
    return min(end.solve_time for end in ends), ends[0].obj_val
