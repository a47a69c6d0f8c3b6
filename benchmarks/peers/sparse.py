"""The sparse families as Clarabel, IPOPT and Sinkhorn take them, and their times.

Each peer yields its time and x, for one setting after another. The first accurate answer counts.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..problems.sparse import MACHINES, PERIODS, UNITS
from ..timing import once

SECONDS = 30


class Form(NamedTuple):
    """Minimise cost . x + square . x^2 + weight . curve(inner x + shift), with rows x <= limit.

    `square` may also be a sparse matrix.
    """

    rows: Any
    limit: np.ndarray
    equality: Any = False  # of all the rows, or of each; those that are come first
    cost: Any = 0.0
    square: Any = 0.0
    curve: str | None = None  # "-log" or "x log x"
    weight: Any = 1.0
    inner: Any = None
    shift: float = 0.0
    upper: Any = np.inf
    lower: Any = 0.0


def _members(group, count):
    """A column for each variable, with a one in each of its groups."""
    group = group.reshape(len(group), -1)
    columns = np.repeat(np.arange(len(group)), group.shape[1])
    return sparse.csr_matrix((np.ones(group.size), (group.ravel(), columns)), (count, len(group)))


def _margins(rows, columns):
    index = np.arange(rows * columns)
    return _members(index // columns, rows), _members(index % columns, columns)


def budgets(worth, group, group_caps, period, period_caps):
    rows = sparse.vstack([_members(group, len(group_caps)), _members(period, PERIODS)])
    return Form(rows, np.r_[group_caps, period_caps], curve="-log", weight=worth, shift=1)


def groups(worth, group, caps):
    return Form(_members(group, len(caps)), caps, curve="-log", weight=worth, shift=1)


def network(worth, route, capacity):
    return Form(_members(route, len(capacity)), capacity, curve="-log", weight=worth)


def transport(cost, supply, demand):
    return Form(sparse.vstack(_margins(*cost.shape)), np.r_[supply, demand], True, cost.ravel())


def table(*data):
    return transport(*data)._replace(curve="x log x")


def ramps(a, b, capacity, demand):
    hours = len(demand)
    change = sparse.diags([-1.0, 1.0], [0, UNITS], ((hours - 1) * UNITS, hours * UNITS))
    rows = sparse.vstack([-_margins(hours, UNITS)[0], change, -change])
    limit = np.r_[-demand, np.tile(0.15 * capacity, 2 * (hours - 1))]
    a, b, capacity = (np.tile(each, hours) for each in (a, b, capacity))
    return Form(rows, limit, cost=a, square=b, upper=capacity)


def jobs(speed, machines):
    each, kinds = _margins(len(speed), MACHINES)
    limit, inner = np.r_[np.ones(len(speed)), machines], each.multiply(speed.ravel())
    return Form(sparse.vstack([each, kinds]), limit, curve="-log", inner=inner)


FORMS = {form.__name__: form for form in (budgets, network, table, ramps, transport, jobs)}


def clarabel_runs(p, tol=1e-8):
    """By its own clock. Each curve takes an exponential cone."""
    import clarabel

    m, n = p.rows.shape
    eye, capped = sparse.identity(n, format="csr"), np.isfinite(p.upper + np.zeros(n))
    rows, limit = (
        sparse.vstack([p.rows, eye[capped]]),
        np.r_[p.limit, (p.upper + np.zeros(n))[capped]],
    )
    if p.curve is None or p.shift or p.inner is not None:  # otherwise the cone implies x >= 0
        least = p.lower + np.zeros(n)
        floored = np.isfinite(least)
        rows, limit = sparse.vstack([rows, -eye[floored]]), np.r_[limit, -least[floored]]
    square = p.square if sparse.issparse(p.square) else sparse.diags(p.square + np.zeros(n))
    equal, cost, square = (
        int((p.equality + np.zeros(m)).sum()),
        p.cost + np.zeros(n),
        sparse.triu(2 * square),
    )
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(limit) - equal)]
    if p.curve is not None:
        inner = eye if p.inner is None else p.inner
        count, place = inner.shape[0], np.eye(3)[[2, 1] if p.curve == "-log" else [1, 2]]
        # The bound t on each curve, in the cone (-t, 1, u) or (-t, u, 1).
        bound = sparse.kron(sparse.identity(count), [[1], [0], [0]])
        rows = sparse.bmat([[rows, None], [sparse.kron(inner, -place[0, :, None]), bound]])
        limit = np.r_[limit, np.tile(p.shift * place[0] + place[1], count)]
        cost, square = (
            np.r_[cost, p.weight + np.zeros(count)],
            sparse.block_diag([square, sparse.csr_matrix((count, count))]),
        )
        cones += [clarabel.ExponentialConeT()] * count
    settings, rows, square = clarabel.DefaultSettings(), rows.tocsc(), square.tocsc()
    settings.verbose, settings.time_limit = False, SECONDS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    rows.eliminate_zeros()
    square.eliminate_zeros()
    for _ in range(2):
        end = clarabel.DefaultSolver(square, cost, rows, limit, cones, settings).solve()
        yield end.solve_time, np.array(end.x[:n])
        # At its defaults, it gives up after short steps on some problems with very many cones.
        settings.min_switch_step_length, settings.min_terminate_step_length = 1e-3, 1e-8


def ipopt_runs(p, x0):
    """With exact sparse Hessians. The time leaves out their construction."""
    import casadi

    def times(matrix):
        return casadi.mtimes(casadi.DM(sparse.csc_matrix(matrix)), x)

    x = casadi.MX.sym("x", len(x0))
    f, u = casadi.sum1(p.cost * x + p.square * x**2), x if p.inner is None else times(p.inner)
    if p.curve is not None:
        f += casadi.sum1(p.weight * casadi.log(u + p.shift) * (-1 if p.curve == "-log" else u))
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_wall_time": SECONDS}
    options |= {"bound_relax_factor": 0, "jac_c_constant": "yes", "jac_d_constant": "yes"}
    problem = {"x": x, "f": f, "g": times(p.rows) - p.limit}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, {"ipopt": options, "print_time": False})
    least = 0 if p.equality else -np.inf
    seconds, end = once(lambda: solver(x0=x0, lbx=0, ubx=p.upper, lbg=least, ubg=0))
    yield seconds, end["x"].full().ravel()


def sinkhorn_runs(cost, supply, demand):
    """POT's, until the margins agree to 1e-8."""
    import ot

    runs = [
        once(lambda: ot.sinkhorn(supply, demand, cost, 1, stopThr=1e-8, numItermax=10**5))
        for _ in "abc"
    ]
    yield min(seconds for seconds, _ in runs), runs[0][1]
