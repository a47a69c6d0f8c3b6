"""A second process takes its compiled solve from JAX's persistent cache."""

import os
import subprocess
import sys

import pytest

from .common import slow

SCRIPT = """
import sys
import jax, jax.numpy as jnp, numpy as np, scipy.optimize, jaxfp

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
a, x0 = np.arange(1.0, 5), np.ones(4)
f, g = lambda x: jnp.sum(a / x), lambda x: x.sum() - 6
sol = {
    "DUAL": lambda: jaxfp.minimize(f, g, x0),
    "NEWTON": lambda: jaxfp.minimize(lambda x: jnp.log(f(x)), g, x0),
    "SECANT": lambda: jaxfp.minimize(f, g, x0, method=jaxfp.Adaptive("secant")),
    "INTERIOR": lambda: jaxfp.minimize(jnp.sum, lambda x: 1 - x[1:] - x[:-1], np.ones(60)),
    "SciPy": lambda: scipy.optimize.minimize(
        lambda x: np.sum((x - a) ** 2), x0, method=jaxfp.scipy_method
    ),
}[sys.argv[2]]()
assert sol.success and (sys.argv[2] == "SciPy" or sol.solver == jaxfp.Solver[sys.argv[2]])
print(*(sum(name.endswith(end) for name in events) for end in ("cache_hits", "cache_misses")))
"""


@pytest.mark.parametrize("solver", ["INTERIOR", *map(slow, ["DUAL", "NEWTON", "SECANT", "SciPy"])])
def test_a_second_process_compiles_nothing(solver, tmp_path):
    def counts():
        command = [sys.executable, "-c", SCRIPT, tmp_path, solver]
        done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ)
        return list(map(int, done.stdout.split()))

    (_, misses), (hits, again) = counts(), counts()
    assert misses > 0 and again == 0 and hits >= misses
