"""IPOPT and SLSQP on a problem written in JAX, with exact derivatives.

Each takes f, a vector g <= 0, its equality flags, the start and the bounds. It returns a
function that solves, and gives x, whether the solver claims success, and its evaluations.
"""

import jax
import numpy as np
import scipy.optimize
from scipy import sparse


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


def ipopt(f, g, equality, x0, lower, upper, patterns=None, seconds=1e6):
    """`patterns` are the Jacobian's, the Hessian's, and the colours of the Hessian's columns."""
    import casadi

    n, m, dense = len(x0), len(equality), casadi.Sparsity.dense
    of_rows, of_hessian, colours = patterns or (np.ones((m, n)), np.ones((n, n)), np.arange(n))

    def by_columns(pattern):
        rows, columns = sparse.csr_array(pattern.T != 0).sorted_indices().nonzero()[::-1]
        return casadi.Sparsity.triplet(*pattern.shape, rows, columns), rows, columns

    of_rows, *entries = by_columns(of_rows)
    of_hessian, rows, columns = by_columns(sparse.triu(of_hessian))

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
            return [casadi.DM(form, np.ravel(a)) for a, form in pairs]

    def hessian(x, _, weight, mu):
        product = jax.linearize(jax.grad(lambda x: weight[0] * f(x) + mu @ g(x)), x)[1]
        seeds = np.equal.outer(np.unique(colours), colours).astype(float)
        return [jax.vmap(product)(seeds)[colours[columns], rows]]

    def jacobian(x, _):
        return g(x), jax.jacrev(g)(x)[*entries]

    values = Function(lambda x, _: (f(x), g(x)), (n, 0), (dense(1), dense(m)))
    options = {
        "grad_f": Function(lambda x, _: jax.value_and_grad(f)(x), (n, 0), (dense(1), dense(n))),
        "jac_g": Function(jacobian, (n, 0), (dense(m), of_rows)),
        "hess_lag": Function(hessian, (n, 0, 1, m), [of_hessian]),
        "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": seconds},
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
