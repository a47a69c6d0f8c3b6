"""The same loop, driven from Python, for a caller that evaluates f and g itself.

The compiled iteration takes values and gradients as its input, so it serves any functions.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.precision import Precision
from .._arrays.rows import Rows
from .._arrays.vec import Vec
from .._nlp import Box, Problem
from .._solution import RUNNING
from .._solvers.adaptive import Adaptive
from .._solvers.general import iteration
from .._solvers.general.curvature import Probed
from .._solvers.outcome import Options, Outcome
from .._solvers.pieces import Pieces
from .._tracing.modes import lenient
from .._tracing.program import CACHE_SIZE
from .._tracing.structure import Structure

_METHOD = Adaptive("secant")
# These cut the compilation to under half, and slow each iteration fourfold. That pays up to so many
# entries in the Jacobian.
_QUICK_COMPILATION = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}
_SMALL = 50_000


def just_inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Where f and g are evaluated for x. This is `Box.just_inside`, on the host."""
    p = Precision.of(x.dtype)
    low, high = (
        a + side * (np.where(np.isfinite(a), p.eps * abs(a), 0) + p.negligible / 2)
        for a, side in ((lower, 1), (upper, -1))
    )
    return np.where(low < high, np.clip(x, low, high), x)


def solve(
    evaluate: Callable[[np.ndarray], tuple[Any, float]],
    box: tuple[np.ndarray, np.ndarray, np.ndarray],
    equality: bool | tuple[bool, ...],
    linear: bool,
    max_steps: int,
    stops: Callable[[Outcome], bool],
) -> Outcome:
    """`box` is (lower, upper, start), and `evaluate` maps x to (f, g, df, dg) and the tolerance.

    `stops` is shown the outcome after each iteration. Both run under the caller's JAX settings.
    """
    with jax.enable_x64(True), lenient():
        begin, advance = _compiled(equality, linear, box[0].size * np.size(equality) <= _SMALL)
        fixed = jax.device_put((box, np.int32(max_steps)))
        state = begin(*fixed)
    x, nit = box[2], 0
    while True:
        values, tol = evaluate(just_inside(x, *box[:2]))
        with jax.enable_x64(True), lenient():
            state, *news = advance(*fixed, np.float64(tol), state, values)
            x, so_far = jax.device_get(news)
        end: Outcome = so_far._replace(nit=nit)
        # An iteration is over once the next has begun, so that its probes are a part of it.
        over = nit > 0 and (so_far.nit > nit or end.status != RUNNING)
        if (over and stops(end)) or end.status != RUNNING:
            return end
        nit = int(so_far.nit)


@functools.lru_cache(maxsize=CACHE_SIZE)
def _compiled(equality: bool | tuple[bool, ...], linear: bool, small: bool) -> tuple[Any, Any]:
    def posed(box: Any) -> Problem:
        lower, upper, start = (Vec((a,)) for a in box)
        structure = Structure(linear=linear, piecewise=True)
        return Problem.of(Box(lower, upper), start, equality, structure)

    def begin(box: Any, max_steps: Any) -> Any:
        options = Options(jnp.zeros(()), max_steps)
        return _strong(iteration.begin(_METHOD, Probed, posed(box), options))

    def advance(box: Any, max_steps: Any, tol: Any, state: iteration.State, values: Any) -> Any:
        problem, (f, g, df, dg) = posed(box), values
        given = (Vec((df,)), (Rows if g.ndim else Vec)((dg,))), (f, g)
        whole = Pieces(problem, lambda _: given)
        state = iteration.iterate(_METHOD, whole, Options(tol, max_steps), state)
        so_far = iteration.outcome(problem, state, tol)
        return _strong(state), state.proposal.arrival.x.blocks[0], so_far

    options = _known(small)
    return jax.jit(begin, compiler_options=_known(True)), jax.jit(advance, compiler_options=options)


def _strong(tree: Any) -> Any:
    """Without weak types, which would compile the second iteration afresh."""
    return jax.tree.map(lambda a: jnp.asarray(a, a.dtype), tree)


@functools.cache
def _known(wanted: bool) -> dict[str, Any]:
    """The options for a quick compilation that this version of XLA accepts."""

    def accepted(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {k: a for k, a in _QUICK_COMPILATION.items() if wanted and accepted(k, a)}
