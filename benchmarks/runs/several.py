"""Several rows over many variables, beside Clarabel, IPOPT and MMA."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxfp

from ..timing import once, warm

# Peers are not run on a Jacobian with more entries than this, nor for more seconds.
LARGEST, SECONDS = 1e6, 20.0
ACCURACY = 1e-6


class Variances(NamedTuple):
    """The least cost at which each of several variances meets its limit."""

    cost: np.ndarray
    a: np.ndarray
    limit: np.ndarray
    equality = False

    @classmethod
    def draw(cls, rng, n, m):
        a = np.exp(rng.normal(size=(m, n)))
        return cls(rng.uniform(1, 5, n), a, a.sum(1) / rng.uniform(9, 11, m))

    def box(self):
        return 0 * self.cost + 10, 2.0, 100.0

    def f(self, x):
        return jnp.sum(self.cost * x)

    def g(self, x):
        return jnp.sum(self.a / x, axis=1) - self.limit

    def symbolic(self, casadi, x):
        return casadi.dot(self.cost, x), casadi.mtimes(self.a, 1 / x) - self.limit

    def conic(self, clarabel):
        """With t x >= 1 as the cone |(x - t, 2)| <= x + t."""
        (m, n), eye = self.a.shape, sparse.identity(len(self.cost))
        cone = [sparse.kron(eye, [[-1], [side], [0]]) for side in (-1, 1)]
        return (
            np.r_[self.cost, np.zeros(n)],
            [[None, sparse.coo_matrix(self.a)], [-eye, None], [eye, None], cone],
            np.r_[self.limit, np.full(n, -2), np.full(n, 100), np.tile([0, 0, 2], n)],
            [clarabel.NonnegativeConeT(m + 2 * n), *[clarabel.SecondOrderConeT(3)] * n],
        )


class Raking(NamedTuple):
    """Weights nearest to d that keep their total, and meet those of overlapping groups."""

    d: np.ndarray
    groups: np.ndarray
    totals: np.ndarray
    equality = True

    @classmethod
    def draw(cls, rng, n, m):
        d, groups = rng.uniform(20, 200, n), np.vstack([np.ones(n), rng.random((m - 1, n)) < 0.3])
        # Beyond ten rows the changes shrink, or together they would ask more than the box allows.
        change = rng.uniform(-0.1, 0.1, m - 1) * min(10 / m, 1) ** 0.5
        return cls(d, groups, groups @ d * np.r_[1, 1 + change])

    def box(self):
        return self.d, self.d / 3, self.d * 3

    def f(self, x):
        return jnp.sum(x * jnp.log(x / self.d) - x + self.d)

    def g(self, x):
        return self.groups @ x - self.totals

    def symbolic(self, casadi, x):
        groups = casadi.DM(sparse.csc_matrix(self.groups))
        f = casadi.sum1(x * casadi.log(x / self.d) - x + self.d)
        return f, casadi.mtimes(groups, x) - self.totals

    def conic(self, clarabel):
        """In the ratios u = x / d, with u log u <= t as the exponential cone (-t, u, 1)."""
        (m, n), eye, mean = self.groups.shape, sparse.identity(len(self.d)), self.d.mean()
        cone = [sparse.kron(eye, column) for column in ([[0], [-1], [0]], [[1], [0], [0]])]
        return (
            np.r_[-self.d, self.d] / mean,
            [
                [sparse.coo_matrix(self.groups * self.d / mean), None],
                [-eye, None],
                [eye, None],
                cone,
            ],
            np.r_[self.totals / mean, np.full(n, -1 / 3), np.full(n, 3), np.tile([0, 0, 1], n)],
            [
                clarabel.ZeroConeT(m),
                clarabel.NonnegativeConeT(2 * n),
                *[clarabel.ExponentialConeT()] * n,
            ],
        )


FAMILIES = {"many variances": (Variances, 20), "raking": (Raking, 10)}


def solve(p):
    x0, lower, upper = p.box()
    return jaxfp.minimize(p.f, p.g, x0, lower=lower, upper=upper, equality=p.equality)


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


def measure(name, n, m, peers):
    p = FAMILIES[name][0].draw(np.random.default_rng(0), n, m)
    on_device, compiled = jax.device_put(p), jax.jit(lambda p: solve(p))
    first, sol = once(compiled, on_device)
    assert sol.success, sol
    seconds = warm(compiled, on_device)
    row = {"family": name, "n": n, "rows": m, "iterations": int(sol.nit)}
    row |= {"first call, s": first, "ms": 1e3 * seconds}

    @jax.jit
    def error(p, x):
        g = p.g(x) / p[2]
        return jnp.maximum(jnp.max(abs(g) if p.equality else g), p.f(x) / sol.fun - 1)

    for peer, timed in peers.items() if n * m <= LARGEST else ():
        theirs = timed(p, lambda x: bool(error(on_device, x) <= ACCURACY))
        row[f"{peer} / jaxfp"] = theirs / seconds if theirs < np.inf else "not solved"
    return row


def run(quick, track):
    cases = [(name, 2_000, m) for name, (_, m) in FAMILIES.items()]
    if not quick:
        cases = [(name, n, m) for name, _, m in cases for n in (2_000, 20_000, 1_000_000)]
        cases += [(name, 5_000, m) for name in FAMILIES for m in (2, 50, 200)]
    peers = {"Clarabel": clarabel_seconds} if quick else PEERS
    return {"Several rows": [measure(*case, peers) for case in track(cases, "several rows")]}
