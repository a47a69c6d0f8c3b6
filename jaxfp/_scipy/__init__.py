"""A method for `scipy.optimize.minimize`. SciPy itself is imported only when it is called."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _inputs
from .._solution import MESSAGES, Status, blame
from .._solvers.outcome import Outcome
from . import accuracy, problem, stepwise
from .guarded import Guarded

# SciPy's own status and words for a callback that ends the solve.
_STOPPED = 99, "`callback` raised `StopIteration`."
_TERMS = {
    "max_steps": "maxiter",
    "sol.x": "res.x",
    " If one of the paper's methods cycles, lower w or raise p.": "",
    "sign of g (g <= 0 is feasible)": 'signs ("ineq" means fun(x) >= 0)',
    ", leave out `dtype`, or": ", or",
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = 500,
    disp: bool = False,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    **unknown: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`, in place of "SLSQP".

    It takes the same functions, bounds, constraints and callbacks, and calls them only inside
    the bounds. It computes in float64, and leaves JAX's settings alone. The first call for each
    size of problem compiles; later ones do not, even for new functions.

    Args:
        tol: The largest KKT residual that counts as success. By default 1e-8, or 1e-6 if any
            gradient is left to finite differences; and more for a function that is rounded.
        maxiter: The most iterations to take.
        disp: Print a summary at the end.
        eps: The step of finite differences. By default each variable's adapts to its scale.
        finite_diff_rel_step: The same, as a part of each variable.

    Returns:
        An `OptimizeResult`. Its `status` is a `jaxfp.Status`, so 0 means success, and its
        `multipliers` have the order and the signs of SLSQP's.

    Example:
        >>> import numpy as np, scipy.optimize, jaxfp
        >>> res = scipy.optimize.minimize(
        ...     lambda x: np.sum([1, 4, 9] / x), np.ones(3), bounds=[(0.1, None)] * 3,
        ...     constraints={"type": "ineq", "fun": lambda x: 6 - x.sum()},
        ...     method=jaxfp.scipy_method,
        ... )
        >>> print(*(f"{x:.3f}" for x in res.x))
        1.000 2.000 3.000
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if hess is not None or hessp is not None:
        warnings.warn("jaxfp.scipy_method does not use Hessian information.", RuntimeWarning, 3)
    steps = 500 if maxiter is None else int(min(maxiter, np.iinfo(np.int32).max))
    if steps < 0:
        raise ValueError(f"maxiter must be 0 or more; got {maxiter!r}.")
    _inputs.check_limits(tol, steps, False)
    x0 = np.asarray(x0, float).ravel()
    if not x0.size:
        raise ValueError("x0 is empty; it needs at least one variable.")
    lower, upper = problem.box(bounds, x0.size)
    x0 = np.clip(x0, lower, upper)
    chosen = accuracy.steps(eps, finite_diff_rel_step, x0.size)
    objective = Guarded(fun, jac, args if isinstance(args, tuple) else (args,), "fun", chosen)
    rows = problem.Rows(constraints, stepwise.just_inside(x0, lower, upper), chosen)
    if rows.kept_feasible:
        message = f"jaxfp.scipy_method ignores keep_feasible in {', '.join(rows.kept_feasible)}."
        warnings.warn(message, OptimizeWarning, 3)
    wanted = accuracy.Accuracy([objective, *rows.functions], tol, chosen is not None)

    def value(x: np.ndarray) -> np.float64:
        if (f := objective.value(x)).size != 1:
            raise ValueError(f"fun must return a scalar, but returned shape {f.shape}.")
        return np.float64(f.item())

    def evaluate(x: np.ndarray) -> tuple[Any, float]:
        f, df = value(x), objective.jacobian(x, lower, upper)[0]
        g, dg = rows.values(x), rows.jacobian(x, lower, upper)
        if g.size == 0:  # one row that never binds
            g, dg = np.full(1, -1.0), np.zeros((1, x.size))
        return ((f, g[0], df, dg[0]) if g.size == 1 else (f, g, df, dg)), wanted.tol

    count, flags, report = rows.equality.size, tuple(rows.equality.tolist()), _Reporter(callback)
    equality = flags if count > 1 else any(flags)
    end = stepwise.solve(evaluate, (lower, upper, x0), equality, rows.linear, steps, report)
    x, nit = np.array(end.best.x.blocks[0]), int(end.nit)
    inside = stepwise.just_inside(x, lower, upper)
    if not np.isfinite([value(x), *rows.values(x)]).all():  # as of x log x on its bound
        x = inside
    f, g, gradient = value(x), rows.values(x), objective.jacobian(inside, lower, upper)[0]

    multipliers = np.array(end.best.multiplier).ravel()[:count]
    status, message = _STOPPED
    if not report.stopped:
        status, rounding = wanted.judged(int(end.status))
        message = _message(
            Status(status), blame(int(end.status), rows.name, multipliers, g) + rounding
        )
    result = OptimizeResult(
        x=x,
        fun=float(f),
        jac=gradient,
        multipliers=multipliers,
        maxcv=float(np.max(np.where(rows.equality, abs(g), g), initial=0)),
        optimality=float(end.best.residual),
        success=status == Status.SUCCESS,
        status=status,
        message=message,
        nit=nit,
        nfev=objective.calls,
        njev=objective.jacobians,
    )
    if disp:
        print(
            f"{message}\n    Current function value: {f}\n    Iterations: {result.nit}\n"
            f"    Function evaluations: {result.nfev}\n    Gradient evaluations: {result.njev}"
        )
    return result


class _Reporter:
    """Calls back in whichever of SciPy's two forms is wanted, and says whether to stop."""

    def __init__(self, callback: Any) -> None:
        self._callback, self.stopped = callback, False
        try:
            self._named = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        except (TypeError, ValueError):  # None, or a built-in function
            self._named = False

    def __call__(self, so_far: Outcome) -> bool:
        from scipy.optimize import OptimizeResult

        x, f, nit = np.array(so_far.best.x.blocks[0]), float(so_far.best.f), int(so_far.nit)
        try:
            if self._named:
                self._callback(intermediate_result=OptimizeResult(x=x, fun=f, nit=nit))
            elif self._callback is not None:
                self._callback(x)
        except StopIteration:
            self.stopped = True
        return self.stopped


def _message(status: Status, cause: str) -> str:
    text = MESSAGES[status]
    for ours, theirs in _TERMS.items():
        text = text.replace(ours, theirs)
    return f"{status.name}: {cause}{text}"
