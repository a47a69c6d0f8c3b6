"""Storage, control, networks and transport, each as its owner writes it and as a conic program.

A family draws what all lanes of a batch share, and returns a `Program`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_sum
from scipy import sparse

from ..peers import sparse as forms
from ..peers.sparse import Form
from .sparse import MACHINES, draw_jobs, jobs, transport

EFFICIENCY, WEAR, CAPACITY = 0.92, 0.05, 4.0


class Program(NamedTuple):
    draw: Callable  # from a generator to the data of one lane
    pose: Callable  # from those to the arguments of `minimize`
    form: Callable  # and to what the peers take


def _differences(size, order=1):
    return sparse.diags([-1.0, 1.0], [0, order], (size - order, size), format="csr")


def prices(rng, hours):
    phase = rng.uniform(0, 2 * np.pi)
    return 50 + 25 * np.sin(np.pi * np.arange(hours) / 12 + phase) + rng.normal(0, 10, hours)


def battery(_, n, wear=WEAR):
    """The rows of x are the charge, the discharge and the level, which starts half full."""
    hours, upper = n // 3, np.array([[1], [1], [CAPACITY]])

    def pose(price):
        def f(x):
            return price @ (x[0] - x[1]) + (wear * jnp.sum(x[:2] ** 2) if wear else 0)

        def g(x):
            return jnp.diff(x[2], prepend=CAPACITY / 2) - EFFICIENCY * x[0] + x[1] / EFFICIENCY

        return {"f": f, "g": g, "x0": jnp.zeros((3, hours)), "upper": upper, "equality": True}

    def form(price):
        eye = sparse.identity(hours)
        rows = sparse.hstack([-EFFICIENCY * eye, eye / EFFICIENCY, eye - sparse.eye(hours, k=-1)])
        limit, cost = np.eye(1, hours)[0] * CAPACITY / 2, np.r_[price, -price, 0 * price]
        square = np.repeat([wear, wear, 0], hours)
        return Form(rows, limit, True, cost, square, upper=np.repeat(upper, hours))

    return Program(lambda rng: prices(rng, hours), pose, form)


def battery_without_wear(rng, n):
    return battery(rng, n, 0.0)


def battery_by_cumsum(_, n):
    hours = n // 2

    def pose(price):
        def g(x):
            level = CAPACITY / 2 + jnp.cumsum(EFFICIENCY * x[0] - x[1] / EFFICIENCY)
            return -level, level - CAPACITY

        def f(x):
            return price @ (x[0] - x[1]) + WEAR * jnp.sum(x**2)

        return {"f": f, "g": g, "x0": jnp.zeros((2, hours)), "upper": 1.0}

    # A peer gets the levels as variables, after these.
    return Program(lambda rng: prices(rng, hours), pose, battery(None, 3 * hours).form)


def whole_transport(rng, n):
    side = round(n**0.5)
    supply = rng.integers(1, 10, side).astype(float)
    demand = rng.permutation(supply)

    def draw(rng):
        return ((rng.uniform(size=(side, 1, 2)) - rng.uniform(size=(side, 2))) ** 2).sum(-1)

    return Program(
        draw,
        lambda cost: transport(cost, supply, demand),
        lambda cost: forms.transport(cost, supply, demand),
    )


def smooth_caps(rng, n):
    n = n // 4 * 4
    caps, change = rng.uniform(1, 6, n // 4), _differences(n)

    def pose(worth):
        def f(x):
            return -worth @ jnp.log1p(x) + 20 * jnp.sum(jnp.diff(x) ** 2)

        return {"f": f, "g": lambda x: x.reshape(-1, 4).sum(1) - caps, "x0": jnp.full(n, 0.25)}

    def form(worth):
        runs = sparse.kron(sparse.identity(n // 4), np.ones((1, 4)))
        square = 20 * change.T @ change
        return Form(runs, caps, square=square, curve="-log", weight=worth, shift=1)

    return Program(lambda rng: rng.lognormal(size=n), pose, form)


def shared_jobs(rng, n):
    n = n // MACHINES * MACHINES
    machines = draw_jobs(rng, n)[1]
    return Program(
        lambda rng: draw_jobs(rng, n)[0],
        lambda speed: jobs(speed, machines),
        lambda speed: forms.jobs(speed, machines),
    )


def isotonic(_, n):
    def pose(y):
        posed = {"f": lambda x: jnp.sum((x - y) ** 2), "g": lambda x: -jnp.diff(x)}
        return posed | {"x0": jnp.zeros(n), "lower": None}

    return Program(
        lambda rng: np.linspace(0, 3, n) + rng.normal(size=n),
        pose,
        lambda y: Form(-_differences(n), np.zeros(n - 1), False, -2 * y, 1.0, lower=-np.inf),
    )


def control(_, n):
    """A mass on a spring, with a bounded force, follows a path. x has the states and the forces."""
    steps, step = n // 3, 0.1
    a, b = np.array([[1, step], [-step, 1 - step / 5]]), np.array([step**2 / 2, step])
    weight, bound = np.array([1, 0.1, 0.1]), np.array([np.inf, np.inf, 1])

    def draw(rng):
        return np.convolve(rng.normal(size=steps + 19), np.ones(20) / 3, "valid")[:, None] * [
            1,
            0,
            0,
        ]

    def pose(path):
        def g(x):
            return x[:, :2] - jnp.pad(x[:-1, :2], ((1, 0), (0, 0))) @ a.T - x[:, 2:] * b

        posed = {"f": lambda x: jnp.sum(weight * (x - path) ** 2), "g": g, "equality": True}
        return posed | {"x0": jnp.zeros((steps, 3)), "lower": -bound, "upper": bound}

    def form(path):
        rows = sparse.kron(sparse.identity(steps), np.c_[np.eye(2), -b])
        rows -= sparse.kron(sparse.eye(steps, k=-1), np.c_[a, [0, 0]])
        cost, square, most = (
            -2 * (weight * path).ravel(),
            np.tile(weight, steps),
            np.tile(bound, steps),
        )
        return Form(rows, np.zeros(2 * steps), True, cost, square, upper=most, lower=-most)

    return Program(draw, pose, form)


def flow(rng, n, reach=10):
    """Arcs join nodes on a ring to others within reach. Each node's inflow costs its square."""
    nodes = 3 * n // 10
    tail = np.r_[np.arange(nodes), rng.integers(nodes, size=n - nodes)]
    ahead = rng.integers(1, min(reach, nodes), n - nodes) * rng.choice([-1, 1], n - nodes)
    head = (tail + np.r_[np.ones(nodes, int), ahead]) % nodes
    into, out = (
        sparse.csr_matrix((np.ones(n), (a, np.arange(n))), (nodes, n)) for a in (head, tail)
    )
    demand = (into - out) @ (rng.integers(0, 3, n) * 0.5)

    def pose(cost):
        def f(x):
            return cost @ x + jnp.sum(segment_sum(x, head, nodes) ** 2)

        def g(x):
            return segment_sum(x, head, nodes) - segment_sum(x, tail, nodes) - demand

        return {"f": f, "g": g, "x0": jnp.zeros(n), "equality": True}

    return Program(
        lambda rng: rng.uniform(1, 5, n),
        pose,
        lambda cost: Form(into - out, demand, True, cost, into.T @ into),
    )


FAMILIES = {
    "battery": battery,
    "battery, no wear": battery_without_wear,
    "battery by cumsum": battery_by_cumsum,
    "transport": whole_transport,
    "smooth caps": smooth_caps,
    "jobs": shared_jobs,
    "isotonic": isotonic,
    "control": control,
    "flow": flow,
}
