"""Other differentiable layers. Each maps the name of a layer to a function of a batch of y.

A peer that cannot express a layer returns None.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..problems import layers

BISECTIONS = 60


def by_hand(name, n):
    """Bisection on the multiplier, differentiated by the implicit function theorem."""
    response = {
        "capped simplex": lambda y, mu: jnp.clip(y - mu, 0, 1),
        "soft top-k": lambda y, mu: jax.nn.sigmoid(2 * y - mu),
    }.get(name)

    def one(y):
        def halve(excess, _, ends):
            middle = (ends[0] + ends[1]) / 2
            over = excess(middle) > 0
            return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

        def bisect(excess, reach):
            return jax.lax.fori_loop(
                0, BISECTIONS, functools.partial(halve, excess), (-reach, reach)
            )[0]

        reach = jax.lax.stop_gradient(2 * jnp.abs(y).max() + 5)
        mu = jax.lax.custom_root(
            lambda mu: response(y, mu).sum() - n / 10, reach, bisect, lambda g, t: t / g(1.0)
        )
        return response(y, mu)

    return response and jax.vmap(one)


class Conic(NamedTuple):
    """Minimise x . P x / 2 + cost(y) . x, with rows x <= limits; the first few are equalities."""

    square: Any
    cost: Callable
    rows: Any
    limits: np.ndarray
    equalities: int = 1
    output: Callable = jnp.asarray


def quadratic_program(name, n):
    eye, ones = np.eye(n), np.ones((1, n))
    if name == "capped simplex":
        limits = np.r_[n / 10, np.zeros(n), np.ones(n)]
        return Conic(eye, lambda y: -y, np.r_[ones, -eye, eye], limits)
    if name == "battery":
        form, eye = layers.BATTERY.form(np.zeros(n)), np.eye(3 * n)

        def cost(y):
            return jnp.kron(np.array([1, -1, 0]), layers.price(y))

        rows, limits = (
            np.r_[form.rows.toarray(), -eye, eye],
            np.r_[form.limit, 0 * form.upper, form.upper],
        )
        return Conic(np.diag(2 * form.square), cost, rows, limits, n, layers.bought)
    limits = np.r_[1, np.full(layers.SECTORS, layers.SECTOR_LIMIT), np.zeros(n)]
    rows = np.r_[ones, layers.sectors(n), -eye]
    return Conic(layers.covariance(n), lambda y: -layers.RETURN * y, rows, limits)


def _entropy_program(n):
    """In x, s and t, where (-s, x, 1) and (-t, 1 - x, 1) lie in exponential cones."""
    rows = sparse.lil_array((1 + 6 * n, 3 * n))
    rows[0, :n], i = 1, np.arange(n)
    rows[1 + 6 * i, n + i], rows[2 + 6 * i, i] = 1, -1
    rows[4 + 6 * i, 2 * n + i], rows[5 + 6 * i, i] = 1, 1
    limits = np.r_[n / 10, np.tile([0, 0, 1, 0, 1, 1], n)]
    return Conic(
        (3 * n, 3 * n),
        lambda y: jnp.append(-2 * y, jnp.ones(2 * n)),
        rows,
        limits,
        1,
        lambda x: x[:n],
    )


def moreau(name, n):
    import moreau.jax

    entropy = name == "soft top-k"
    p, cost, a, b, equal, output = _entropy_program(n) if entropy else quadratic_program(name, n)
    p, a = sparse.csr_array(p), sparse.csr_array(a)
    cones = {"num_exp_cones": 2 * n} if entropy else {"num_nonneg_cones": len(b) - equal}
    solver = moreau.jax.Solver(
        *(a.shape[1], len(b), p.indptr, p.indices, a.indptr, a.indices),
        cones=moreau.Cones(num_zero_cones=equal, **cones),
        settings=moreau.Settings(),
    )
    data = jnp.asarray(p.data), jnp.asarray(a.data)
    return jax.vmap(lambda y: output(solver.solve(*data, cost(y), b).x))


def qpax(name, n):
    import qpax

    if name == "soft top-k":
        return None
    p, cost, a, b, k, output = quadratic_program(name, n)
    p, *rows = map(jnp.asarray, (p, a[:k], b[:k], a[k:], b[k:]))
    settings = {"solver_tol": 1e-8, "target_kappa": 1e-8}
    return jax.vmap(lambda y: output(qpax.solve_qp_primal(p, cost(y), *rows, **settings)))


def cvxpylayers(name, n):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, y = cp.Variable(3 * n if name == "battery" else n), cp.Parameter(n)
    # With Moreau behind it, a plain x >= 0 is dropped.
    rows, output = [cp.sum(x) == n / 10, 2 * x >= 0, 2 * x <= 2], jnp.asarray
    if name == "capped simplex":
        f = cp.sum_squares(x) / 2 - y @ x
    elif name == "soft top-k":
        f, rows = -cp.sum(cp.entr(x) + cp.entr(1 - x)) - 2 * y @ x, rows[:1]
    elif name == "battery":
        form, output = layers.BATTERY.form(np.zeros(n)), jax.vmap(layers.bought)
        f = layers.price(y) @ (x[:n] - x[n : 2 * n]) + form.square[0] * cp.sum_squares(x[: 2 * n])
        rows = [form.rows.toarray() @ x == form.limit, 2 * x >= 0, 2 * x <= 2 * form.upper]
    else:
        root = np.linalg.cholesky(layers.covariance(n)).T
        f = cp.sum_squares(root @ x) / 2 - layers.RETURN * y @ x
        rows = [cp.sum(x) == 1, 2 * x >= 0, layers.sectors(n) @ x <= layers.SECTOR_LIMIT]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(f), rows), [y], [x])
    return lambda batch: output(layer(batch)[0])


PEERS = {"by hand": by_hand, "Moreau": moreau, "qpax": qpax, "cvxpylayers": cvxpylayers}
