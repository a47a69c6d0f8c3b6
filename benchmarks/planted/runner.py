"""Solve the problems of any kind, and check every verdict against the known answer."""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxfp
from jaxfp import Status

# Any other status only gives up.
_VERDICTS = Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED


class Accuracy(NamedTuple):
    """The largest error of a right answer, by the type of the data."""

    float32: float
    float64: float


class Kind(abc.ABC):
    """Hashable. Its problems are pytrees of one shape."""

    accuracy = Accuracy(1e-5, 1e-6)

    @abc.abstractmethod
    def draw(self, seed, count):
        """A list of problems."""

    @abc.abstractmethod
    def pose(self, p):
        """The arguments of `minimize`."""

    @abc.abstractmethod
    def error(self, p, x, mu):
        """In float64, and relative to the problem's own scale."""

    def status(self, p):
        return Status.SUCCESS

    def rounded(self, p, dtype):
        """The problem as the solver saw it."""
        return _cast(_cast(p, dtype), float)

    def is_infeasible(self, p, sol):
        """Whether rounding can be shown to have left no feasible point."""
        return False


class Convex(Kind):
    """Its problems have an `origin`, a `unit`, bounds and the answer `x`."""

    def is_infeasible(self, p, sol):
        """Tangents show a conflict of several rows, and a search shows one with no interior."""
        posed = self.pose(p)
        equality = np.ravel(posed["equality"])

        def g(z):
            return jnp.ravel(posed["g"](p.origin + z * p.unit, *posed["args"]))

        z, low, high = ((a - p.origin) / p.unit for a in (p.x, p.lower, p.upper))
        step = 1e-7  # so that rounding is of the order of 1
        slopes = np.asarray(jax.jacfwd(g)(z)) * step
        scale = abs(slopes).sum(1) + np.finfo(float).tiny
        rows, limits = slopes / scale[:, None], -np.asarray(g(z)) / scale
        tangents = rows[~equality], limits[~equality], rows[equality], limits[equality]
        if np.isfinite(limits).all() and np.isfinite(rows).all():
            if optimize.linprog(0 * z, *tangents, np.c_[low - z, high - z] / step).status == 2:
                return True
        weights = sol.multiplier if sol.multiplier.ndim else np.sign(sol.constraint)
        box = optimize.Bounds(np.minimum(low + 1e-12, high), high)  # off any pole
        total = jax.value_and_grad(lambda z: jnp.sum(weights * g(z)))
        return optimize.minimize(total, z, jac=True, bounds=box, tol=0).fun > 0


def posed(p, f, g, args, equality):
    box = {"lower": p.lower, "upper": p.upper}
    return {"f": f, "g": g, "x0": p.x0, "args": args, "equality": equality, **box}


class Trial(NamedTuple):
    """A solve that gives up is neither right nor false."""

    sol: jaxfp.Solution
    right: np.ndarray
    false: np.ndarray


def trial(kind, problems, curvature="exact", dtype="float32"):
    """The solves are in the mode in which JAX has that type."""
    batch = _cast(jax.tree.map(lambda *a: np.stack(a), *problems), dtype)
    with jax.enable_x64(dtype == "float64"):
        sols = _cast(_solve(batch, kind, curvature), float)
    lanes = (jax.tree.map(lambda a, i=i: a[i], sols) for i in range(len(problems)))
    verdicts = [_judged(kind, p, sol, dtype) for p, sol in zip(problems, lanes, strict=True)]
    return Trial(sols, *np.array(verdicts, bool).T)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve(batch, kind, curvature):
    def solve(p):
        return jaxfp.minimize(**kind.pose(p), method=jaxfp.Adaptive(curvature))

    # On a CPU each lane of a batch would pay for the slowest, and on a GPU one lane costs as all.
    return jax.lax.map(solve, batch) if jax.default_backend() == "cpu" else jax.vmap(solve)(batch)


def _judged(kind, p, sol, dtype):
    """An answer may suit the data as they were drawn, or as they were rounded."""
    right, most = sol.status == kind.status(p), getattr(kind.accuracy, dtype)
    if right and sol.success and not kind.error(p, sol.x, sol.multiplier) <= most:
        right = kind.error(kind.rounded(p, dtype), sol.x, sol.multiplier) <= most
    if right or sol.status not in _VERDICTS:
        return right, False
    proven = sol.status == Status.INFEASIBLE and kind.is_infeasible(kind.rounded(p, dtype), sol)
    return False, not proven


def _cast(tree, dtype):
    return jax.tree.map(
        lambda a: np.asarray(a, dtype if np.asarray(a).dtype.kind == "f" else None), tree
    )


def summary(trials):
    columns = zip(*((sol.nit, sol.nfev, *rest) for sol, *rest in trials), strict=True)
    nit, nfev, right, false = map(np.hstack, columns)
    return {
        "problems": len(right),
        "solved": f"{np.mean(right):.2%}",
        "false": int(np.sum(false)),
        "median iterations": int(np.median(nit)),
        "median evaluations": int(np.median(nfev)),
    }
