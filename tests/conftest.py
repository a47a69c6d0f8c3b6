import copy
import gc
import os

import jax
import numpy as np
import pytest

# The suite is nearly all compile time, which these flags cut to a third.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
    # On JAX 0.12.1, this flag and those above together miscompile the analysis of a truss.
    FLAGS.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share one GPU
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)  # or each program is hashed in vain
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each kernel takes memory maps, and a process has only so many."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def own_arrays(request, monkeypatch):
    """JAX reuses its copy of a NumPy array even in the other mode, so no two tests share one.

    Nor a random generator, whose numbers would then depend on the order of the tests.
    """
    for name, value in list(vars(request.module).items()):
        if type(value) in (np.ndarray, np.random.Generator):
            monkeypatch.setattr(request.module, name, copy.deepcopy(value))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
