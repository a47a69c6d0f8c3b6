"""General-purpose solvers on the search problem."""

import types

import jax
import jax.numpy as jnp
import numpy as np

from ..timing import once, warm
from . import scipy_nlopt

# Peers that stop by their own rule get the loosest of these that reaches the goal.
TOLERANCES = (1e-3, 1e-4, 1e-6, 1e-8, 1e-10)
# Beyond this size, a dense matrix of n by n does not fit in memory.
DENSE_LIMIT = 20_000


def ipopt(model, tol):
    import casadi

    x, a, b = (
        casadi.MX.sym("x", model.x0.size),
        np.array(model.probability),
        np.array(model.detection),
    )
    problem = {
        "x": x,
        "f": casadi.dot(a, casadi.exp(-b * x) - 1),
        "g": casadi.sum1(x) - model.budget,
    }
    options = {
        "tol": tol,
        "print_level": 0,
        "sb": "yes",
        "jac_d_constant": "yes",
        "mu_strategy": "adaptive",
        "bound_relax_factor": 0,
    }
    solver = casadi.nlpsol("ipopt", "ipopt", problem, {"ipopt": options, "print_time": False})
    return lambda: solver(x0=np.array(model.x0), lbx=0, ubg=0)["x"].full().ravel()


def projected_gradient(model, tol):
    import jaxopt

    solver = jaxopt.ProjectedGradient(
        lambda x, m: m.f(x),
        jaxopt.projection.projection_simplex,
        tol=tol * model.x0.size**0.5,
        maxiter=5000,
    )
    run = jax.jit(lambda m: solver.run(m.x0, m.budget, m).params)
    return lambda: run(model)


def slsqp_jax(model, tol):
    import optimistix
    import slsqp_jax

    n = model.x0.size
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda x, m: m.g(x)[None],
        n_eq_constraints=1,
        bounds=jnp.stack([jnp.zeros(n), jnp.full(n, jnp.inf)], axis=1),
        config=slsqp_jax.SLSQPConfig(
            tolerance=slsqp_jax.ToleranceConfig(rtol=tol, atol=tol, max_steps=500)
        ),
    )
    run = jax.jit(
        lambda m: (
            optimistix.minimise(
                lambda x, m: (m.f(x), None),
                solver,
                m.x0,
                m,
                has_aux=True,
                max_steps=500,
                throw=False,
            ).value
        )
    )
    return lambda: run(model)


def pounce(model, tol):
    import pounce

    a, b, n = np.array(model.probability), np.array(model.detection), model.x0.size
    # Hand-written callbacks, since its JAX bridge is far slower at large n.
    callbacks = types.SimpleNamespace(
        objective=lambda x: np.sum(a * (np.exp(-b * x) - 1)),
        gradient=lambda x: -a * b * np.exp(-b * x),
        constraints=lambda x: np.array([x.sum() - model.budget]),
        jacobian=lambda x: np.ones(n),
        jacobianstructure=lambda: (np.zeros(n, int), np.arange(n)),
        hessian=lambda x, _, weight: weight * a * b * b * np.exp(-b * x),
        hessianstructure=lambda: (np.arange(n), np.arange(n)),
    )
    box = {"lb": np.zeros(n), "ub": np.full(n, 1e20), "cl": [-1e20], "cu": [0.0]}
    problem = pounce.Problem(n=n, m=1, problem_obj=callbacks, **box)
    options = {"tol": tol, "print_level": 0, "mu_strategy": "adaptive", "bound_relax_factor": 0.0}
    for option in options.items():
        problem.add_option(*option)
    return lambda: problem.solve(np.array(model.x0))[0]


STOPPED_FROM_OUTSIDE = {"NLopt MMA": scipy_nlopt.mma, "SciPy SLSQP": scipy_nlopt.slsqp}
SELF_STOPPING = {
    "IPOPT": ipopt,
    "jaxopt": projected_gradient,
    "slsqp-jax": slsqp_jax,
    "pounce": pounce,
}
NAMES = (*STOPPED_FROM_OUTSIDE, *SELF_STOPPING)


def measure(name, model, goal):
    if name == "SciPy SLSQP" and model.x0.size > DENSE_LIMIT:
        return {"failure": "too large"}
    if name in STOPPED_FROM_OUTSIDE:
        seconds = scipy_nlopt.Oracle(model, goal, np.inf).run(STOPPED_FROM_OUTSIDE[name])[1]
        return {"ms": 1e3 * seconds} if seconds < np.inf else {"failure": "inaccurate"}
    for tol in TOLERANCES:
        building, solve = once(SELF_STOPPING[name], model, tol)
        first, x = once(solve)
        x = np.maximum(x, 0)
        if goal.met(model.f(x), model.g(x)):
            return {"first call, s": building + first, "ms": 1e3 * warm(solve, seconds=0.5)}
    return {"failure": "inaccurate"}
