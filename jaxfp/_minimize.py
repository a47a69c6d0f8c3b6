"""The entry point: check the input, run the compiled loop, attach derivatives."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from . import _conflicts, _inputs, _precision, _states
from ._arrays.control import anchor_of, unset_mesh
from ._arrays.precision import Precision
from ._constraints import Constraints
from ._host import differences
from ._host.scope import Scope, holds_black_box
from ._solution import ConvergenceWarning, Solution, Status
from ._solvers import compiled
from ._solvers.adaptive import Adaptive
from ._solvers.general.method import Method
from ._solvers.posed import Inputs, Settings
from ._states import Form
from ._tracing import program, truncation
from ._tracing.casting import Cast
from ._tracing.modes import is_x64, lenient


def minimize(
    f: Callable[..., ArrayLike],
    g: Callable[..., Any] | None,
    x0: Any,
    args: Any = (),
    *,
    lower: Any = 0.0,
    upper: Any = jnp.inf,
    equality: Any = False,
    method: Method = Adaptive(),  # noqa: B008 (frozen)
    tol: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    max_steps: int = 500,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise `f(x, *args)` subject to `g(x, *args) <= 0` and `lower <= x <= upper`.

    The solve is compiled, and composes with `jit`, `vmap`, `scan` and every mode of
    differentiation. On a non-convex problem the answer is a local one.

    Args:
        f: The objective. It returns a scalar, and may close over anything.
        g: The constraints: a scalar, an array or a pytree, with one per entry. There may be
            millions, if each involves few variables. None means bounds only.
        x0: The start: a scalar, an array or a pytree. It need not be feasible. An earlier
            `Solution` is a warm start, from its x and its multipliers.
        args: Further arguments of f and g. Anything but a tuple is one argument.
        lower: A scalar, an array that broadcasts, or a pytree prefix of x0. None or an
            infinity means no bound.
        upper: Likewise.
        equality: Require g = 0: a bool, or bools as an array or a pytree prefix of what g returns.
        method: `Adaptive()`, `Averaged()`, `Geometric()` or `OptimalityCriteria()`.
        tol: The largest KKT residual that counts as success. By default 1e-8; or 1e-6 if a
            `black_box` takes differences, and 5e-5 if anything is computed in float32.
        dtype: The type to compute in. It is float64 by default, whatever JAX's mode.
            `jnp.float32` is quicker and less reliable. The results have the type of x0.
        max_steps: The most iterations to take.
        history: Record f, g, the multiplier and the residual at each iteration.
        progress: Show a progress bar.

    Returns:
        A `Solution`. Failure never raises: see its `status`. A plain call that fails
        also warns with `ConvergenceWarning`.

    Example:
        >>> import jax.numpy as jnp, jaxfp
        >>> a = jnp.array([1.0, 4.0, 9.0])
        >>> sol = jaxfp.minimize(lambda x: jnp.sum(a / x), lambda x: x.sum() - 6, jnp.ones(3))
        >>> print(*(f"{x:.3f}" for x in sol.x))
        1.000 2.000 3.000
    """
    _inputs.check_method(method)
    dtype = _precision.working_dtype(dtype)
    _inputs.check_flags(history=history, progress=progress)
    earlier = x0 if isinstance(x0, Solution) else None
    with lenient():
        x0 = x0 if earlier is None else _inputs.finite(earlier.x)
        _inputs.check_limits(tol, max_steps, history)
        leaves, treedef = _inputs.variables(x0)
        lower, upper = _inputs.in_order_of(x0, treedef, lower, upper)
        lows, highs = _inputs.bounds(lower, upper, leaves, treedef)
    args = args if type(args) is tuple else (args,)
    objective, constraint = _inputs.objective(f, treedef, args), Constraints(g, treedef, args)

    scope = Scope(f, leaves, lows, highs)
    functions, numbers = scope.trace(objective, constraint, leaves)
    if jax.sharding.get_abstract_mesh().manual_axes or unset_mesh(numbers, lows, highs):
        # x must lie on the mesh of the data. In shard_map, the gradient at a replicated x would
        # be summed over devices; and without a mesh, vmap could not give it a sharded axis.
        with lenient():
            anchor = anchor_of(numbers, lows, highs, leaves)
            leaves = [a + (anchor & ~anchor).astype(a.dtype) for a in leaves]
        functions, numbers = scope.trace(objective, constraint, leaves)

    with contextlib.ExitStack() as stack:
        if holds_black_box(functions):
            stack.enter_context(scope.opened(numbers))
            functions, numbers = scope.trace(objective, constraint, leaves)
        stack.enter_context(lenient())
        if not is_x64():
            numbers = truncation.corrected(functions, numbers, (args, f, g))
        warm = constraint.warm(earlier, equality, method, leaves[0].dtype) if earlier else None
        equality = constraint.equalities(equality, method)
        form = Form(functions, numbers, leaves, lows, highs, equality, warm)
        options = _Options(method, tol, dtype, max_steps, history, progress)
        sol = _states.solved(functools.partial(_solved, scope, options), form, method)
        conflicts = []
        if constraint.count > 1 and _is_infeasible(sol):
            rows = functools.partial(functions.constraint, numbers), np.array(equality)
            conflicts = _conflicts.smallest(*rows, sol.x, lows, highs)
        if conflicts:
            sol = dataclasses.replace(sol, multiplier=jnp.asarray(sum(conflicts), sol.fun.dtype))
        sol = _in_form_of_x(constraint.restore(sol), treedef)
        vars(sol).update({"_conflicts": conflicts} if conflicts else {})
        _warn_on_failure(sol)
    return sol


class _Options(NamedTuple):
    method: Method
    tol: Any
    dtype: np.dtype
    max_steps: Any
    history: bool
    progress: bool


def _solved(scope: Scope, options: _Options, form: Form) -> Solution:
    """In the working type, with derivatives. x comes back as leaves, and g as one array."""
    functions, numbers, leaves, lows, highs, equality, warm = form
    tol, dtype, max_steps = options.tol, options.dtype, options.max_steps
    if not isinstance(max_steps, Array):
        max_steps = min(max_steps, np.iinfo(np.int32).max)
    traced_tol = tol.astype(leaves[0].dtype) if isinstance(tol, Array) else None
    limits = traced_tol, _scalar(max_steps, np.int32), warm
    cast = Cast(leaves[0].dtype, dtype, is_x64())
    settings = Settings(
        options.method,
        equality,
        _inputs.nonnegative(lows),
        _inputs.uncapped(highs),
        Precision.of(cast.old).noise if cast.old.itemsize < dtype.itemsize else 0.0,
        int(max_steps) + 1 if options.history else 0,
        bool(options.progress),
    )
    closed, least = scope.closer(), differences.TOL if scope.differenced else 0
    functions = functions if cast.old == cast.new else functions.cast(cast)
    functions = functions.knowing(numbers) if np.ndim(equality) else functions

    def solve(*arrays: Any) -> Solution:
        data, lows, highs, leaves, rest = arrays if cast.old == cast.new else cast.arrays(arrays)
        slopes, numbers = program.stage(
            functools.partial(functions.slopes, data), *functions.weights(leaves[0]), *leaves
        )
        token, limit, max_steps, warm = rest
        limit = limit if tol is None or isinstance(tol, Array) else dtype.type(tol)
        tols = _precision.tolerances(limit, slopes.jaxpr, cast, least)
        before = dict(zip(map(id, jax.tree.leaves(data)), jax.tree.leaves(arrays[0]), strict=True))
        given = [before.get(id(a), a) for a in numbers] if settings.rounding else numbers
        inputs = Inputs(numbers, lows, highs, leaves, *tols, max_steps, warm, given)
        return closed(compiled.solver(slopes, numbers, settings, len(leaves)), inputs, token)

    return _precision.differentiable_in(cast, solve, functions, equality)(
        *jax.tree.map(_staged, (numbers, lows, highs, leaves, (scope.token, *limits)))
    )


def _staged(a: Any) -> Any:
    """Under `jit`, a custom_jvp fails on a NumPy array that `vmap` has wrapped. A copy is free."""
    traced = isinstance(a, jax.core.Tracer) and isinstance(a, Array)
    return jnp.copy(a) if traced else a


def _scalar(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)


def _is_infeasible(sol: Solution) -> bool:
    """In a plain call. Under a transformation, the solver's own proof stands."""
    return (
        all(map(program.is_concrete, jax.tree.leaves(sol))) and int(sol.status) == Status.INFEASIBLE
    )


def _in_form_of_x(sol: Solution, treedef: Any) -> Solution:
    trees = {k: treedef.unflatten(getattr(sol, k)) for k in ("x", "at_lower", "at_upper")}
    return dataclasses.replace(sol, **trees)


def _warn_on_failure(sol: Solution) -> None:
    if isinstance(sol.status, jax.core.Tracer):
        return
    if int(sol.status) not in (Status.SUCCESS, Status.SMALL_CHANGE):  # the latter was asked for
        warnings.warn(sol.message, ConvergenceWarning, stacklevel=3)
