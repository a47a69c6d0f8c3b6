"""Random problems on which a small gap between slopes does not show an optimum.

Each kind draws its data, rounded to float32, and finds the least f for those
very numbers by a method of its own. It says how much of a gain is too much to leave.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.special import logsumexp

from . import runner

N, HEAVY_N = 12, 2000


@dataclasses.dataclass(frozen=True)
class Kind(runner.Kind):
    drawn: Callable  # from (rng, rounding) to the data, with the answer last
    posed: Callable  # from the data to the arguments of `minimize`
    measure: Callable  # from x, the data and the answer to a relative error

    accuracy = runner.Accuracy(1e-4, 1e-5)

    def draw(self, seed, count):
        rng, rounding = np.random.default_rng(seed), lambda a: a.astype(np.float32).astype(float)
        return [
            tuple(np.asarray(a, float) for a in self.drawn(rng, rounding)) for _ in range(count)
        ]

    def pose(self, p):
        return self.posed(*p[:-1])

    def error(self, p, x, mu):
        return self.measure(x, *p)

    def rounded(self, p, dtype):
        return p


def on_simplex(f, x0, **options):
    return {"f": f, "g": lambda x: x.sum() - 1, "x0": x0, "equality": True, **options}


def water_level(amounts, xtol=1e-15):
    """The t at which amounts(t), which falls with t, adds up to 1."""
    return scipy.optimize.brentq(lambda t: amounts(t).sum() - 1, -1e3, 1e3, xtol=xtol, maxiter=500)


def distance(x, *data):
    return abs(x - data[-1]).max() / abs(data[-1]).max()


def draw_panel(rng, rounded):
    trend = 10 ** rng.uniform(1, 3) * (1 + rng.normal(size=(40, 1)).cumsum(0) / 200)
    design = rounded(trend * rng.uniform(0.5, 2, N) + rng.normal(size=(40, N)))
    target = rounded(design[:, :3].mean(1) + rng.normal(size=40))
    # On the simplex the residual is (y - D) x, whose least norm NNLS finds up to a factor.
    x = scipy.optimize.nnls(np.vstack([target[:, None] - design, np.ones(N)]), np.eye(41)[-1])[0]
    return design, target, x / x.sum()


def panel(design, target):
    return on_simplex(lambda x: jnp.mean((target - design @ x) ** 2), 0 * design[0] + 1 / N)


def panel_error(x, design, target, best):
    ours, least = (np.mean((target - design @ a / a.sum()) ** 2) for a in (x, best))
    return max(ours / least - 1, abs(x.sum() - 1))


def draw_common(rng, rounded):
    z = rounded(rng.normal(size=N) * 0.3 + rng.choice([-1, 1]) * 10 ** rng.uniform(2, 5))
    level = water_level(lambda t: np.maximum(z - z.mean() - t, 0))
    return z, np.maximum(z - z.mean() - level, 0)


def common(z):
    return on_simplex(lambda x: jnp.sum((x - z) ** 2) / 2, 0 * z + 1 / N)


def common_unproven(z):
    return on_simplex(lambda x: jnp.sum((x - z) ** 2) / 2 + 0 * x.sum() ** 2, 0 * z + 1 / N)


def common_error(x, z, best):
    """The gain that is left, beside the gain from the start."""
    start, ours = (np.sum((a - best) ** 2) for a in (np.full(N, 1 / N), x))
    return max(ours / start, abs(x.sum() - 1))


def draw_ties(rng, rounded):
    gaps = rng.permutation(N) * 10 ** rng.uniform(-5.5, -3) + (rng.random(N) < 0.3)
    cost, cap = rounded(40 * (1 + gaps)), rounded(rng.uniform(0.1, 0.4, N))
    before = (cost[:, None] > cost) @ cap
    return cost, cap, np.clip(1 - before, 0, cap)


def ties(cost, cap):
    return on_simplex(lambda x: cost @ x, cap / cap.sum(), upper=cap)


def draw_guarded(rng, rounded):
    weight = rounded(rng.uniform(0.5, 2, N))
    x0 = np.eye(N)[0] + (rng.random(N) < 0.3)
    return weight, x0 / x0.sum(), weight**2 / np.sum(weight**2)


def guarded(weight, x0):
    def f(x):
        return -weight @ jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))

    return on_simplex(f, x0)


def draw_rectified(rng, rounded):
    floor = rounded(rng.uniform(0.05, 0.5, N))
    level = water_level(lambda t: np.maximum(-t - floor, 0))
    return floor, np.eye(N)[rng.integers(N)], np.maximum(-level - floor, 0)


def rectified(floor, x0):
    return on_simplex(lambda x: -jnp.sum(jnp.log(floor + jax.nn.relu(x))), x0)


def draw_weighted(rng, rounded):
    """Counts in proportion to a mixture's own probabilities make that mixture the likeliest."""
    logs, x = rounded(np.log(np.eye(N) + 0.1 * rng.random((N, N)))), rng.dirichlet(np.full(N, 3))
    kernel = np.exp(logs)
    counts = np.linalg.solve(kernel.T, np.ones(N)) * (kernel @ x)
    return logs, rounded(counts), np.eye(N)[rng.integers(N)], x


def weighted(logs, counts, x0):
    return on_simplex(lambda x: -counts @ logsumexp(logs, b=x, axis=1), x0)


def draw_free(rng, rounded):
    unit, factors = 10 ** rng.uniform(-1, 1, N), rng.normal(size=(N, 3))
    risk = rounded((factors @ factors.T + np.diag(rng.uniform(0.1, 1, N))) * np.outer(unit, unit))
    x = np.linalg.solve(risk, np.ones(N))
    return risk, rng.normal(size=N) * rng.choice([0, 1, 100]), x / x.sum()


def free(risk, x0):
    return on_simplex(lambda x: x @ risk @ x, x0, lower=None)


def free_error(x, risk, _, best):
    return max(abs(x @ risk @ x / (best @ risk @ best) - 1), abs(x.sum() - 1))


def draw_flat(rng, rounded):
    target = rounded(rng.normal(size=N) * 10 ** rng.uniform(-1, 1))
    return target, target / np.linalg.norm(target)


def flat(target):
    """From the origin, where g has no slope."""
    f, g = lambda x: jnp.sum((x - target) ** 2), lambda x: x @ x - 1
    return {"f": f, "g": g, "x0": 0 * target, "lower": None, "equality": True}


def draw_stationary(rng, rounded):
    centre, weight = rounded(rng.dirichlet(np.ones(N)) * rng.uniform(0.2, 3)), rng.uniform(1, 9, N)
    weight, power = rounded(weight), rng.choice([2.0, 4.0], N)

    def amounts(t):
        return np.maximum(centre - np.sign(t) * (abs(t) / weight / power) ** (1 / (power - 1)), 0)

    return centre, weight, power, amounts(water_level(amounts, xtol=1e-30))


def stationary(centre, weight, power):
    """From where f is least, and has no slope. Its quartic terms have no curvature there either."""

    def f(x):
        return weight @ jnp.where(power == 2, (x - centre) ** 2, (x - centre) ** 4)

    return on_simplex(f, centre)


def draw_heavy(rng, rounded):
    """Strata in order of size, of which the largest are taken whole."""
    size = np.sort(1 + rng.pareto(rng.uniform(0.5, 1.5), HEAVY_N))[:: rng.choice([-1, 1])]
    size = rounded(size * rng.uniform(2, 20) / size.sum())
    root = rounded(size * (size / size.mean()) ** rng.uniform(0, 0.5))

    def amounts(t):
        return np.minimum(root * np.exp(-t / 10), size)

    return root, size, amounts(water_level(amounts))


def heavy(root, size):
    return on_simplex(lambda x: jnp.sum(root**2 / x), 0 * size + 1 / HEAVY_N, upper=size)


def each_distance(x, *data):
    return abs(x / data[-1] - 1).max()


KINDS = {
    "fit to a common trend": Kind(draw_panel, panel, panel_error),
    "slopes with a common part": Kind(draw_common, common, common_error),
    "the same, unproven": Kind(draw_common, common_unproven, common_error),
    "near ties": Kind(draw_ties, ties, distance),
    "guarded roots": Kind(draw_guarded, guarded, distance),
    "relu on a bound": Kind(draw_rectified, rectified, distance),
    "weighted logsumexp": Kind(draw_weighted, weighted, distance),
    "free variables": Kind(draw_free, free, free_error),
    "start without a slope": Kind(draw_flat, flat, distance),
    "start where f is least": Kind(draw_stationary, stationary, distance),
    "sorted, heavy-tailed": Kind(draw_heavy, heavy, each_distance),
}
