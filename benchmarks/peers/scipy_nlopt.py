"""SciPy's and NLopt's solvers on a model, with exact, compiled gradients."""

import time

import jax
import numpy as np
import scipy.optimize


class Finished(Exception):
    """Raised inside a peer to stop it: it is accurate enough, or out of time."""


@jax.jit
def _evaluate(model, x):
    return *jax.value_and_grad(model.f)(x), *jax.value_and_grad(model.g)(x)


class Oracle:
    """Serves values and gradients, counts distinct points, and stops at the first accurate one.

    Stopping from outside spares every peer the work of proving convergence. With `scaled`,
    f and g are divided by their size at the answer, which helps on some families.
    """

    def __init__(self, model, goal, seconds, scaled=False):
        self.model, self.goal = jax.device_put(model), goal
        self.x0 = np.array(np.clip(model.x0, model.lower, model.upper), float)
        self.lower, self.upper = (
            np.array(np.broadcast_to(b, self.x0.shape), float) for b in (model.lower, model.upper)
        )
        self.f_scale, self.g_scale = (abs(goal.best), goal.resource) if scaled else (1, 1)
        self.count, self.reached, self._x = 0, False, None
        jax.block_until_ready(_evaluate(self.model, self.x0))
        self.started = time.perf_counter()
        self.deadline = self.started + seconds

    def at(self, x):
        if self._x is None or not np.array_equal(x, self._x):
            self._x, self.count = np.array(x), self.count + 1
            f, df, g, dg = map(np.asarray, _evaluate(self.model, self._x))
            self._values = f / self.f_scale, df / self.f_scale, g / self.g_scale, dg / self.g_scale
            self.reached = self.goal.met(f, g)
            if self.reached or time.perf_counter() > self.deadline:
                raise Finished
        return self._values

    def run(self, solver, **options):
        """Returns the evaluations and seconds that the solver took; both infinite if it failed."""
        try:
            solver(self, **options)
        except Finished:
            pass
        return (
            (self.count, time.perf_counter() - self.started) if self.reached else (np.inf, np.inf)
        )


def scipy_solver(o, method, exact=True):
    constraint = {"type": "ineq", "fun": lambda x: -o.at(x)[2]}
    if exact:
        constraint["jac"] = lambda x: -o.at(x)[3]
    options = {
        "SLSQP": {"ftol": 1e-15},
        "trust-constr": {"gtol": 1e-14, "xtol": 1e-15, "barrier_tol": 1e-14},
    }
    scipy.optimize.minimize(
        lambda x: float(o.at(x)[0]),
        o.x0,
        jac=(lambda x: o.at(x)[1]) if exact else "2-point",
        method=method,
        bounds=scipy.optimize.Bounds(o.lower, o.upper, keep_feasible=True),
        constraints=[constraint],
        options={"maxiter": 1000} | options[method],
    )


def slsqp(o):
    scipy_solver(o, "SLSQP")


def mma(o):
    import nlopt

    def serve(index):
        def function(x, gradient):
            values = o.at(x)
            if gradient.size:
                gradient[:] = values[index + 1]
            return float(values[index])

        return function

    solver = nlopt.opt(nlopt.LD_MMA, o.x0.size)
    solver.set_min_objective(serve(0))
    solver.add_inequality_constraint(serve(2), 1e-9)
    solver.set_lower_bounds(o.lower)
    solver.set_upper_bounds(o.upper)
    solver.set_maxeval(1000)
    try:
        solver.optimize(o.x0)
    except (nlopt.RoundoffLimited, nlopt.runtime_error, RuntimeError):
        pass  # it gave up, which `run` reports
