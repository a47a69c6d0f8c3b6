"""Clarabel, IPOPT and MMA on several dense rows. Each returns its seconds, or infinity."""

import time

import jax
import numpy as np
from scipy import sparse

from ..timing import once

SECONDS = 20.0


def clarabel_seconds(p, _):
    import clarabel

    cost, blocks, rhs, cones = p.conic(clarabel)
    settings, zero = clarabel.DefaultSettings(), sparse.csc_matrix((len(cost), len(cost)))
    settings.verbose, settings.time_limit = False, SECONDS
    problem = zero, cost, sparse.bmat(blocks, "csc"), rhs.astype(float), cones, settings
    end = clarabel.DefaultSolver(*problem).solve()
    return end.solve_time if str(end.status) in ("Solved", "AlmostSolved") else np.inf


def ipopt_seconds(p, accurate):
    import casadi

    x0, lower, upper = p.box()
    x = casadi.MX.sym("x", len(x0))
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_wall_time": SECONDS}
    problem = dict(zip("xfg", (x, *p.symbolic(casadi, x)), strict=True))
    solver = casadi.nlpsol("ipopt", "ipopt", problem, {"ipopt": options, "print_time": False})
    seconds, end = once(
        lambda: solver(x0=x0, lbx=lower, ubx=upper, lbg=0 if p.equality else -np.inf, ubg=0)
    )
    return seconds if accurate(end["x"].full().ravel()) else np.inf


def mma_seconds(p, accurate):
    """Stopped from outside at the first accurate point. An equality is two inequalities."""
    import nlopt

    x0, lower, upper = p.box()
    on_device, sides = jax.device_put(p), np.array([1, -1] if p.equality else [1])
    value = jax.jit(lambda p, x: jax.value_and_grad(p.f)(x))
    rows = jax.jit(lambda p, x: (p.g(x), jax.jacrev(p.g)(x)))
    jax.block_until_ready((value(on_device, x0), rows(on_device, x0), accurate(x0)))
    solver, reached = nlopt.opt(nlopt.LD_MMA, len(x0)), []

    def objective(x, gradient):
        f, gradient[:] = value(on_device, x)
        if accurate(x):
            reached.append(time.perf_counter())
            solver.force_stop()
        return float(f)

    def constraints(result, x, jacobian):
        g, dg = rows(on_device, x)
        result[:], jacobian[:] = np.kron(sides, g), np.kron(sides[:, None], dg)

    solver.set_min_objective(objective)
    solver.add_inequality_mconstraint(constraints, np.zeros(len(sides) * len(p[1])))
    solver.set_lower_bounds(lower + 0 * x0)
    solver.set_upper_bounds(upper + 0 * x0)
    solver.set_maxtime(SECONDS)
    started = time.perf_counter()
    try:
        solver.optimize(x0)
    except (nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
        pass
    return reached[0] - started if reached else np.inf


PEERS = {"Clarabel": clarabel_seconds, "IPOPT": ipopt_seconds, "MMA": mma_seconds}
