"""The switching functions of f and g, whose roots are the kinks in single variables.

A slope can jump only where a comparison in the program of the gradients changes its outcome. The
switching function of a comparison is the difference of its two sides. That covers `abs`, `maximum`,
`where`, `interp` and all else that is built of them, without a rule for any.
"""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array, lax
from jax.extend import core

from . import program
from .incidence import MANY, shape_of
from .structure import UNREACHABLE, Proof, Structure

Path = tuple[int, ...]

_GOLDEN = (1 + 5**0.5) / 2
_ORDERS = frozenset("ge gt le le_to lt lt_to sign".split())
# JAX's special functions are smooth, and branch only to pick an accurate formula. Each is in a
# module with one of these names.
_SPECIAL = frozenset({"special", *dir(jax.scipy.special)})
_JAX = os.path.dirname(jax.__file__) + os.sep


class Switches(NamedTuple):
    """`jaxpr` maps (noise, *data, *x) to the difference and the size of the sides of each."""

    jaxpr: core.Jaxpr
    leaves: tuple[int | None, ...]  # for each, the leaf that it only repeats, if any
    axes: tuple[tuple[int, ...], ...]  # and the axes along which its variable stays the same
    structure: Structure  # between the kinks

    @classmethod
    def of(cls, slopes: core.Jaxpr) -> "Switches | None":
        """`slopes` maps its data and x to f, g and their gradients."""
        count, known = len(slopes.outvars) // 2 - 1, len(slopes.constvars)
        if not any(_may_switch(eqn) for eqn in program.equations(slopes)):
            return None
        avals = [a.aval for a in program.binders(slopes)]
        jaxpr = program.pruned(lambda *a: program.run(slopes, a[:known], a[known:])[2:], avals)
        proof = _BetweenKinks(jaxpr, count)
        if not proof.found:
            return None
        paths = sorted(proof.found)

        def sides(noise: Array, *inputs: Array) -> list[tuple[Array, Array]]:
            return _Run(paths, noise).body(jaxpr, inputs, ())[1]

        dtype = avals[-1].dtype  # type: ignore[attr-defined]
        traced = program.pruned(sides, [jax.ShapeDtypeStruct((), dtype), *avals])
        shapes = [a.aval.shape for a in traced.outvars[::2]]  # type: ignore[attr-defined]
        owners = [_owner(proof.found[p], s, proof.own) for p, s in zip(paths, shapes, strict=True)]
        structure = proof.structure._replace(piecewise=True, located=not proof.branches)
        return cls(traced, tuple(a for a, _ in owners), tuple(a for _, a in owners), structure)

    @property
    def size(self) -> int:
        return sum(math.prod(shape_of(a)) for a in self.jaxpr.outvars[::2])

    def __call__(self, noise: Array, inputs: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        """The switching functions, and the sizes of their sides.

        The derivative in `noise`, at zero, has the size of the terms that were added on the way.
        """
        results = program.run(self.jaxpr, (), [noise, *inputs])
        return results[::2], results[1::2]


def _may_switch(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    return name in _ORDERS or name.endswith(("max", "min")) or name.startswith("call_hi")


def _is_special(file: str) -> bool:
    return file.startswith(_JAX) and os.path.basename(file).removesuffix(".py") in _SPECIAL


def _owner(
    variable: np.ndarray, shape: tuple[int, ...], own: list[np.ndarray]
) -> tuple[int | None, tuple[int, ...]]:
    """The leaf that an array only repeats, and the axes along which it does."""
    sizes = (1,) * (len(shape) - variable.ndim) + variable.shape
    for leaf, numbers in enumerate(own):
        if variable.size == numbers.size and np.array_equal(variable.ravel(), numbers.ravel()):
            return leaf, tuple(axis for axis, size in enumerate(sizes) if size == 1)
    return None, ()


class _BetweenKinks(Proof):
    """Takes each comparison in a single variable for data, as it is between the kinks."""

    def __init__(self, jaxpr: core.Jaxpr, count: int) -> None:
        self.found: dict[Path, np.ndarray] = {}
        super().__init__(jaxpr, count)

    def is_fixed(self, eqn: core.JaxprEqn, variable: np.ndarray, extreme: bool) -> bool:
        name, aval = eqn.primitive.name, eqn.invars[0].aval
        self.found.pop(self.path, None)  # the body of a scan is visited until its carry settles
        if (variable == MANY).any() or UNREACHABLE in self.path:
            return super().is_fixed(eqn, variable, extreme)
        # JAX tells which side of a maximum counts by testing each for equality with it.
        switches = name in _ORDERS or (name == "eq" and extreme)
        if not switches or not jnp.issubdtype(getattr(aval, "dtype", bool), jnp.floating):
            return False
        frames: Any = eqn.source_info.traceback.frames if eqn.source_info.traceback else ()
        if any(_is_special(frame.file_name) for frame in frames):
            return False
        self.found[self.path] = variable
        return True


class _Run(NamedTuple):
    """Runs a program, and collects the sides of the comparisons at some paths."""

    paths: list[Path]
    noise: Array

    def body(self, jaxpr: core.Jaxpr, inputs: Sequence[Any], outer: Path) -> tuple[Any, Any]:
        known, found = dict(zip(program.binders(jaxpr), inputs, strict=True)), []
        for place, eqn in enumerate(jaxpr.eqns):
            values = [program.read(known, a) for a in eqn.invars]
            results, more = self._apply(eqn, values, (*outer, place))
            known.update(zip(eqn.outvars, results, strict=True))
            found += more
        return [program.read(known, a) for a in jaxpr.outvars], found

    def _apply(self, eqn: core.JaxprEqn, inputs: list[Any], path: Path) -> tuple[Any, Any]:
        if path in self.paths:
            a, b = (*inputs, 0)[:2]
            return program.bind(eqn, inputs), [(a - b, jnp.abs(a) + jnp.abs(b))]
        if any(p[: len(path)] == path for p in self.paths):
            if (body := program.body_of(eqn)) is None:
                return self._scan(eqn, inputs, path)
            return self.body(body, [*program.constants_of(eqn), *inputs], path)
        results = program.bind(eqn, inputs)
        if eqn.primitive.name in ("add", "sub") and results[0].dtype == self.noise.dtype:
            # Unequal weights, so that the sizes of two sums do not cancel in their difference.
            results = [results[0] * (1 + self.noise * (1 + path[-1] * _GOLDEN % 1))]
        return results, []

    def _scan(self, eqn: core.JaxprEqn, inputs: list[Any], path: Path) -> tuple[Any, Any]:
        constants, carried = program.scan_parts(eqn)

        def step(carry: list[Array], slices: list[Array]) -> tuple[Any, Any]:
            given = [*program.constants_of(eqn), *inputs[:constants], *carry, *slices]
            results, found = self.body(program.inner_jaxpr(eqn), given, path)
            return results[:carried], (results[carried:], found)

        carry, stacks = inputs[constants : constants + carried], inputs[constants + carried :]
        order = {name: eqn.params[name] for name in ("length", "reverse")}
        carry, (stacks, found) = lax.scan(step, carry, stacks, **order)
        return [*carry, *stacks], found
