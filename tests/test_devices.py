"""Sharding, and what can be known of a GPU without one."""

import re
import socket
import subprocess
import sys

import jax
import pytest

from jaxfp import problems

from .common import ROOT


def launch(*args):
    return subprocess.Popen([sys.executable, "-m", "tests.sharded", *map(str, args)], cwd=ROOT)


@pytest.mark.parametrize(
    ("case", "axes"),
    [
        ("vector", "Explicit"),
        ("coupled_pytree", "Auto"),
        ("coupled_pytree", "Explicit"),
        ("batch", "Auto"),
        ("batch", "Explicit"),
        ("manual", "Explicit"),
    ],
)
def test_stays_sharded_through_the_solve_and_its_gradient(case, axes):
    assert launch(case, axes).wait(300) == 0


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [launch("vector", "Auto", port, rank) for rank in range(2)]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("model", [problems.Search, problems.Posynomial])
def test_lowers_for_cuda_with_no_callback_sort_or_rough_product(model):
    model = model.random(jax.random.key(0), 16)
    step = jax.jit(jax.grad(lambda m: (m.solve().x ** 2).sum()))
    text = step.trace(model).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|custom_call|stablehlo\.(sort|send|recv|infeed|outfeed)", text)
    assert all("[HIGHEST, HIGHEST]" in line for line in re.findall(r"stablehlo\.dot.*", text))
