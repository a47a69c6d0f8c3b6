"""IPOPT and SLSQP on a small problem written in JAX, with exact derivatives.

Each takes f, a vector g <= 0, its equality flags, the start and the bounds. It returns a
function that solves, and gives x, whether the solver claims success, and its evaluations.
"""

import jax
import numpy as np
import scipy.optimize


def slsqp(f, g, equality, x0, lower, upper):
    value, rows, jacobian = map(jax.jit, (jax.value_and_grad(f), g, jax.jacfwd(g)))
    constraints = [
        {
            "type": kind,
            "fun": lambda x, mask=mask: -np.asarray(rows(x))[mask],
            "jac": lambda x, mask=mask: -np.asarray(jacobian(x))[mask],
        }
        for kind, mask in (("eq", equality), ("ineq", ~equality))
        if mask.any()
    ]

    def solve():
        result = scipy.optimize.minimize(
            lambda x: tuple(map(np.array, value(x))),
            x0,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lower, upper),
            constraints=constraints,
            options={"maxiter": 500, "ftol": 1e-10},
        )
        return result.x, result.success, result.nfev

    return solve


def ipopt(f, g, equality, x0, lower, upper):
    import casadi

    n, m, dense = len(x0), len(equality), casadi.Sparsity.dense

    class Function(casadi.Callback):
        def __init__(self, fn, inputs, outputs):
            casadi.Callback.__init__(self)
            self.fn, self.inputs, self.outputs = jax.jit(fn), inputs, outputs
            self.construct("function", {})

        def get_n_in(self):
            return len(self.inputs)

        def get_n_out(self):
            return len(self.outputs)

        def get_sparsity_in(self, i):
            return dense(self.inputs[i])

        def get_sparsity_out(self, i):
            return self.outputs[i]

        def eval(self, args):
            results = self.fn(*(a.full().ravel() for a in args))
            pairs = zip(results, self.outputs, strict=True)
            return [casadi.project(casadi.DM(np.array(a)), form) for a, form in pairs]

    def hessian(x, _, weight, mu):
        return [jax.hessian(lambda x: weight[0] * f(x) + mu @ g(x))(x)]

    values = Function(lambda x, _: (f(x), g(x)), (n, 0), (dense(1), dense(m)))
    options = {
        "grad_f": Function(lambda x, _: jax.value_and_grad(f)(x), (n, 0), (dense(1), dense(n))),
        "jac_g": Function(lambda x, _: (g(x), jax.jacfwd(g)(x)), (n, 0), (dense(m), dense(m, n))),
        "hess_lag": Function(hessian, (n, 0, 1, m), [casadi.Sparsity.upper(n)]),
        "ipopt": {"print_level": 0, "sb": "yes"},
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
    }
    x = casadi.MX.sym("x", n)
    problem = dict(zip("xfg", (x, *values(x, casadi.MX(0, 1))), strict=True))
    solver = casadi.nlpsol("ipopt", "ipopt", problem, options)

    def solve(_alive=(values, options)):  # CasADi does not keep its callbacks alive
        end = solver(x0=x0, lbx=lower, ubx=upper, lbg=np.where(equality, 0, -np.inf), ubg=0)
        return end["x"].full().ravel(), solver.stats()["success"], solver.stats()["n_call_nlp_f"]

    return solve
