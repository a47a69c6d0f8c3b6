"""Sizing the bars of a pin-jointed truss (the paper's section 4.3)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.program import is_concrete
from ._model import Model, equal_split
from ._record import Record, pytree
from ._shapes import NUMBER, Field, Fields, broadcast, exactly, shape_of


@pytree
class Truss(Record):
    """A linear elastic truss in two or three dimensions, analysed by a dense solve."""

    nodes: Array  #: (nodes, dimensions) coordinates
    bars: Array  #: (bars, 2) node indices
    supports: Array  #: (nodes, dimensions) booleans: which displacements are held
    loads: Array  #: (nodes, dimensions), or (cases, nodes, dimensions) for several load cases
    modulus: Any = 1.0  #: Young's modulus, one or per bar
    density: Any = 1.0

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        def per_node(name: str) -> tuple[str, ...]:
            rank = len(shape_of(data[name]))
            return (
                ("freedoms",) if rank == 1 else ("cases",) * (rank == 3) + ("nodes", "dimensions")
            )

        return {
            "nodes": exactly("nodes", "dimensions"),
            "bars": Field(("bars", "ends"), floating=False),
            "supports": Field(per_node("supports"), floating=False),
            "loads": exactly(*per_node("loads")),
            **dict.fromkeys(("modulus", "density"), broadcast("bars")),
        }

    @classmethod
    def grid(cls, columns: int, rows: int, loads: Any) -> "Truss":
        """Unit cells with both diagonals, held along the left edge.

        Node `i * (rows + 1) + j` is at (i, j).
        """
        nodes = np.array([(i, j) for i in range(columns + 1) for j in range(rows + 1)], float)
        first, second = np.triu_indices(len(nodes), 1)
        adjacent = np.abs(nodes[first] - nodes[second]).max(axis=1) == 1
        bars = np.stack([first, second], axis=1)[adjacent & (nodes[second, 0] > 0)]
        held = np.repeat(nodes[:, :1] == 0, 2, axis=1)
        return cls(jnp.asarray(nodes), jnp.asarray(bars), jnp.asarray(held), jnp.asarray(loads))

    @property
    def _ends(self) -> Array:
        return jnp.asarray(self.bars).astype(int).T

    @property
    def spans(self) -> Array:
        """The vector along each bar."""
        nodes, bars = jnp.asarray(self.nodes), self.bars
        # JAX would clamp an index that is out of range, and so analyse another truss.
        if is_concrete(bars) and not np.isin(bars, np.arange(-len(nodes), len(nodes))).all():
            raise ValueError(f"bars must hold indices of nodes, from 0 to {len(nodes) - 1}.")
        return nodes[self._ends[1]] - nodes[self._ends[0]]

    @property
    def lengths(self) -> Array:
        return jnp.linalg.norm(self.spans, axis=1)

    def mass(self, areas: Array) -> Array:
        return jnp.sum(self.density * self.lengths * areas)

    def _analyse(self, areas: Array) -> tuple[Array, Array, Array]:
        """The forces and the displacements, a column per case, and how these stretch each bar."""
        cosines, bar = self.spans / self.lengths[:, None], jnp.arange(len(self.bars))
        stretch = jnp.zeros((len(self.bars), *self.nodes.shape), cosines.dtype)
        stretch = stretch.at[bar, self._ends[0]].set(-cosines).at[bar, self._ends[1]].set(cosines)
        held = jnp.ravel(self.supports).astype(bool)
        stretch = jnp.where(held, 0, stretch.reshape(len(self.bars), -1))
        axial = self.modulus * areas / self.lengths
        stiffness = jnp.matmul(stretch.T * axial, stretch, precision="highest") + jnp.diag(held)
        forces = jnp.where(held, 0, jnp.reshape(self.loads, (-1, held.size))).T
        return forces, jnp.linalg.solve(stiffness, forces), stretch

    def compliance(self, areas: Array) -> Array:
        """The work done by the loads, summed over load cases."""
        forces, displacements, _ = self._analyse(areas)
        return jnp.sum(forces * displacements)

    def response(self, areas: Array) -> tuple[Array, Array]:
        """The displacements, shaped like the loads, and each bar's stress in each case."""
        _, displacements, stretch = self._analyse(areas)
        strains = jnp.matmul(stretch, displacements, precision="highest").T / self.lengths
        stresses = (self.modulus * strains).reshape(*self.loads.shape[:-2], -1)
        return displacements.T.reshape(self.loads.shape), stresses


class _Sizing(Record, Model):
    min_area: Any
    max_area: Any

    @classmethod
    def _fields(cls, data: Mapping[str, Any]) -> Fields:
        cases = ("cases",) * (len(shape_of(getattr(data["truss"], "loads", None))) == 3)
        fields = {
            **dict.fromkeys(("min_area", "max_area"), Field(("bars",), True, optional=True)),
            **dict.fromkeys(("mass", "compliance"), NUMBER),
            "stress": broadcast(*cases, "bars"),
            "displacement": broadcast(*cases, "nodes", "dimensions"),
        }
        return {name: field for name, field in fields.items() if name in data}

    @property
    def lower(self) -> Any:
        return self._checked().min_area

    @property
    def upper(self) -> Any:
        return self._checked().max_area


@pytree
class StiffestTruss(_Sizing):
    """The bar areas of least compliance for a given mass."""

    truss: Truss
    mass: Any
    min_area: Any  #: positive, so that the stiffness matrix stays regular
    max_area: Any = jnp.inf

    _limit = "mass"

    def f(self, x: Array) -> Array:
        return self.truss.compliance(x)

    def g(self, x: Array) -> Array:
        return self.truss.mass(x) - self.mass

    @property
    def x0(self) -> Array:
        lengths = self.truss.lengths
        return equal_split(self.mass / jnp.mean(self.truss.density * lengths), lengths)


@pytree
class LeastMassTruss(_Sizing):
    """The bar areas of least mass for a limit on compliance."""

    truss: Truss
    compliance: Any
    min_area: Any  #: positive, so that the stiffness matrix stays regular
    max_area: Any = jnp.inf

    _limit = "compliance"

    def f(self, x: Array) -> Array:
        return self.truss.mass(x)

    def g(self, x: Array) -> Array:
        return self.truss.compliance(x) - self.compliance

    @property
    def x0(self) -> Array:
        """Equal areas that just meet the limit."""
        ones = jnp.ones_like(self.truss.lengths)
        return ones * self.truss.compliance(ones) / self.compliance


@pytree
class StressLimitedTruss(_Sizing):
    """The bar areas of least mass, within limits on stresses and displacements in either direction.

    g is a dict of "stress" and "displacement". The first axis of each is the positive side and the
    negative. The problem is not convex, so the answer is a local one.
    """

    truss: Truss
    stress: Any  #: one limit, or one per bar
    displacement: Any  #: limits that broadcast to (nodes, dimensions); infinity sets none
    min_area: Any  #: positive, so that the stiffness matrix stays regular
    max_area: Any = jnp.inf

    def f(self, x: Array) -> Array:
        return self.truss.mass(x)

    def _reached(self, sol: Any) -> tuple[Any, Any]:
        displacements, stresses = self.truss.response(sol.x)
        values = {"stress": stresses, "displacement": displacements}
        limits = {name: self._field(name) for name in values}
        return {name: jnp.stack([a, -a]) for name, a in values.items()}, limits

    def g(self, x: Array) -> dict[str, Array]:
        displacements, stresses = self.truss.response(x)
        used = {"stress": stresses / self.stress, "displacement": displacements / self.displacement}
        return {name: jnp.stack([part, -part]) - 1 for name, part in used.items()}

    @property
    def x0(self) -> Array:
        """Equal areas that just meet the limits."""
        ones = jnp.ones_like(self.truss.lengths)
        return ones * (1 + jnp.stack([part.max() for part in self.g(ones).values()]).max())
