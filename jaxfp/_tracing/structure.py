"""What the traced gradients prove about f and g, whatever the data.

The proof follows each entry of each array back to the one variable that it depends on. An
operation that it does not know depends on all of them, so a proof is never wrong. Without
one, the solve is slower and just as right.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from . import incidence
from .incidence import MANY, NONE, shape_of
from .program import binders, body_of, equations, freeze, inner_jaxpr, scan_parts

_LINEAR = frozenset(
    """add add_any convert_element_type copy neg pvary reduce_sum reshard sharding_constraint
    sub""".split()
)
# A callback may hide any of the others.
_BRANCHING = frozenset(
    """abs approx_top_k argmax argmin clamp eq ge gt le le_to lt lt_to max min ne pure_callback sign
    sort top_k while""".split()
)
_LOGARITHMS = frozenset("atanh log log1p".split())
_EXTREMES = frozenset("max min reduce_max reduce_min".split())
# A scan's carry has reached its fixed point well before this, unless it mixes its entries.
_SCAN_ROUNDS = 4
# Numbers per variable, in one array, beyond which reading them outweighs the solver's own work.
_COSTLY = 1024
# In the path to an equation, the step into a branch of a `cond`, which may never run.
UNREACHABLE = -1


class Structure(NamedTuple):
    separable: bool = False  # each slope of f and g depends on its own variable only
    linear: bool = False  # the gradient of g is constant
    uniform: bool = False  # and the same for all variables of a leaf
    quadratic: bool = False  # both gradients are affine
    costly: bool = False  # they read far more numbers than there are variables
    piecewise: bool = False  # they branch on x, and so may have a kink
    linear_objective: bool = False  # the gradient of f is constant
    located: bool = False  # each such kink is in a single variable, and the solver can find it
    logistic: bool = False  # f may hold a binary entropy, whose poles are the two bounds

    @property
    def hides_kinks(self) -> bool:
        return self.piecewise and not self.located


class _Data(NamedTuple):
    """An array that depends on no variable. Two with the same name are equal."""

    name: Hashable
    uniform: bool  # one number, repeated


class _Varying(NamedTuple):
    variable: np.ndarray  # see `incidence`
    affine: bool = False
    extreme: bool = False  # a maximum or a minimum


class _Repeated(NamedTuple):
    """The name of data that is a stack of equal slices."""

    each: _Data
    length: int


_Value = _Data | _Varying
_COUPLED = _Varying(np.array(MANY))
# In the search for a scan's invariants, what may differ between steps. It is told by identity.
_CHANGING = _Varying(np.array(MANY))


def prove(jaxpr: core.Jaxpr) -> Structure:
    """Inspect a jaxpr from the leaves of x to (f, g, leaves of grad f, leaves of grad g)."""
    return Proof(jaxpr, len(jaxpr.outvars) // 2 - 1).structure


def _variable(value: _Value) -> np.ndarray:
    return np.array(NONE) if isinstance(value, _Data) else value.variable


def _repeated(value: _Value, length: int) -> _Value:
    if isinstance(value, _Data):
        return _Data(_Repeated(value, length), value.uniform)
    return _Varying(value.variable[None]) if value.variable.ndim else value


class _Lookup(NamedTuple):
    """An array indexed by data. Each entry taken is one variable, though unknown which."""

    where: Hashable
    source: np.ndarray
    taken: np.ndarray


class Proof:
    """Of a jaxpr whose last inputs are `count` leaves of x, and whose last results are slopes."""

    def __init__(self, jaxpr: core.Jaxpr, count: int) -> None:
        self.issued = 0  # the variables numbered so far
        self.names: dict[Hashable, object] = {}
        self.results: dict[Hashable, list[_Value]] = {}
        self.lookups: list[_Lookup] = []
        self.branches = False
        self.path: tuple[int, ...] = ()  # the place of the present equation, at each depth
        self.own = [self.new_variables(shape_of(a)) for a in jaxpr.invars[-count:]]
        slopes = self.run(jaxpr, [_Varying(a, True) for a in self.own])[-2 * count :]
        sizes = (getattr(a.aval, "size", 0) for eqn in equations(jaxpr) for a in eqn.invars)
        pairs = zip(slopes, self.own * 2, strict=True)
        self.structure = Structure(
            separable=all(incidence.within(_variable(slope), a) for slope, a in pairs),
            linear=all(isinstance(slope, _Data) for slope in slopes[count:]),
            uniform=all(isinstance(slope, _Data) and slope.uniform for slope in slopes[count:]),
            quadratic=all(isinstance(slope, _Data) or slope.affine for slope in slopes),
            piecewise=self.branches,
            linear_objective=all(isinstance(slope, _Data) for slope in slopes[:count]),
            logistic=sum(eqn.primitive.name in _LOGARITHMS for eqn in equations(jaxpr)) > 1,
            costly=max(sizes, default=0) > _COSTLY * sum(a.size for a in self.own),
        )

    def is_fixed(self, eqn: core.JaxprEqn, variable: np.ndarray, extreme: bool) -> bool:
        """Whether a branch counts as data. `extreme` says that it reads a maximum or a minimum."""
        self.branches = True
        return False

    def new_variables(self, shape: tuple[int, ...]) -> np.ndarray:
        first, self.issued = self.issued, self.issued + int(np.prod(shape))
        return np.arange(first, self.issued, dtype=np.min_scalar_type(-self.issued - 2)).reshape(
            shape
        )

    def new_data(self, atom: Any) -> _Value:
        if isinstance(atom.aval, jax.ref.AbstractRef):
            return _COUPLED  # anything may have been written to it
        return _Data(object(), getattr(atom.aval, "shape", None) == ())

    def run(self, jaxpr: core.Jaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        known = {a: self.new_data(a) for a in binders(jaxpr)}
        known.update(zip(reversed(jaxpr.invars), reversed(inputs), strict=False))

        def read(atom: Any) -> _Value:
            if isinstance(atom, core.Literal):
                return _Data(freeze(np.asarray(atom.val)), np.ndim(atom.val) == 0)
            return known[atom]

        outer = self.path
        for place, eqn in enumerate(jaxpr.eqns):
            self.path = (*outer, place)
            results = self._apply(eqn, [read(a) for a in eqn.invars])
            known.update(zip(eqn.outvars, results, strict=True))
        self.path = outer
        return [read(a) for a in jaxpr.outvars]

    def _apply(self, eqn: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        if (body := body_of(eqn)) is not None:
            return self.run(body, inputs)
        if any(a is _CHANGING for a in inputs):
            if name == "scan":
                return self._invariants(eqn, inputs)
            return [_CHANGING] * len(eqn.outvars)
        if eqn.effects:
            return [_COUPLED] * len(eqn.outvars)
        data = [a for a in inputs if isinstance(a, _Data)]
        if len(data) == len(inputs):
            return self._of_data(eqn, data)
        self.branches |= name == "sqrt" and bool((_variable(inputs[0]) == MANY).any())  # a norm
        if name == "scan":
            return self._scan(eqn, inputs)
        if name == "cond":
            path, self.path = self.path, (*self.path, UNREACHABLE)
            branches = [
                self.run(getattr(b, "jaxpr", b), inputs[1:]) for b in eqn.params["branches"]
            ]
            self.path = path
            return [
                _Varying(incidence.join(*map(_variable, (inputs[0], *results))))
                for results in zip(*branches, strict=True)
            ]
        if name in ("gather", "dynamic_slice", "scatter-add", "dynamic_update_slice"):
            return [self._index(eqn, inputs)]
        variables = incidence.through(eqn, [_variable(a) for a in inputs])
        extreme = any(isinstance(a, _Varying) and a.extreme for a in inputs)
        if name in _BRANCHING and self.is_fixed(eqn, variables[0], extreme):
            return [self.new_data(a) for a in eqn.outvars]
        affine = all(isinstance(a, _Data) or a.affine for a in inputs) and (
            name in _LINEAR
            or name in incidence.REARRANGING
            or (name in ("mul", "dot_general") and bool(data))
            or (name == "div" and isinstance(inputs[1], _Data))
            or (name == "select_n" and isinstance(inputs[0], _Data))
            or (name == "integer_pow" and eqn.params["y"] == 1)
        )
        extreme = name in _EXTREMES or (extreme and name in incidence.REARRANGING)
        return [_Varying(a, affine, extreme) for a in variables]

    def _of_data(self, eqn: core.JaxprEqn, inputs: list[_Data]) -> list[_Value]:
        name = eqn.primitive.name
        if name not in {*incidence.ELEMENTWISE, *incidence.REARRANGING, "iota"}:
            # It equals only itself, run again on the same data, as in the body of a scan.
            visit = *eqn.outvars, *(a.name for a in inputs)
            return self.results.setdefault(visit, [self.new_data(a) for a in eqn.outvars])
        key = name, freeze(list(eqn.params.values())), *(a.name for a in inputs)
        repeats = name in incidence.ELEMENTWISE or (len(inputs) == 1 and name != "iota")
        repeats &= name != "bitcast_convert_type"  # which may split a number in two
        uniform = repeats and all(a.uniform for a in inputs)
        return [
            _Data(self.names.setdefault((key, i), object()), uniform or shape_of(a) == ())
            for i, a in enumerate(eqn.outvars)
        ]

    def _index(self, eqn: core.JaxprEqn, inputs: list[_Value]) -> _Value:
        """Indexing by data, or the transpose that adds each result back where it came from."""
        name, params = eqn.primitive.name, eqn.params
        reads = name in ("gather", "dynamic_slice")
        update = 1 if name == "dynamic_update_slice" else 2
        indices = inputs[1:] if reads else inputs[2:] if update == 1 else inputs[1:2]
        if not all(isinstance(a, _Data) for a in indices):
            return _COUPLED
        part = shape_of(eqn.outvars[0] if reads else eqn.invars[update])
        axes = tuple(map(tuple, params.get("dimension_numbers", ())))
        where: Any = shape_of(eqn.invars[0]), part, axes, *(a[0] for a in indices)
        matches = [lookup for lookup in self.lookups if lookup.where == where]
        whole = _variable(inputs[0])
        if reads:
            if (whole == MANY).any():
                return _COUPLED
            for lookup in matches:
                if incidence.within(whole, lookup.source):
                    return _Varying(lookup.taken)
            self.lookups.append(_Lookup(where, whole, self.new_variables(part)))
            return _Varying(self.lookups[-1].taken)
        if isinstance(inputs[update], _Data):
            return _Varying(whole)
        for lookup in matches:
            if incidence.within(_variable(inputs[update]), lookup.taken):
                return _Varying(incidence.join(whole, lookup.source))
        return _COUPLED

    def _invariants(self, eqn: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """The results of a scan that are the same at each step; the others are `_CHANGING`.

        Newer JAX stacks such results for the gradient, where older JAX moves them out of the loop.
        """
        constants, carried = scan_parts(eqn)
        changing = [_CHANGING] * (len(inputs) - constants)
        ys = self.run(inner_jaxpr(eqn), [*inputs[:constants], *changing])[carried:]
        return [*changing[:carried], *(_repeated(y, eqn.params["length"]) for y in ys)]

    def _scan(self, eqn: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        body, (constants, carried) = inner_jaxpr(eqn), scan_parts(eqn)
        # These come first, so that a lookup that never changes is numbered as if outside the loop.
        invariants = self._invariants(eqn, inputs)
        whole, first = constants + carried, self.issued
        stacks: list[tuple[np.ndarray, np.ndarray]] = []

        def one_slice(value: _Value, atom: Any) -> _Value:
            if isinstance(value, _Data):
                return value.name.each if isinstance(value.name, _Repeated) else self.new_data(atom)
            if value.variable.ndim == 0 or len(value.variable) == 1:
                return _Varying(value.variable[0] if value.variable.ndim else value.variable)
            for stack, each in stacks:
                if stack.ndim == value.variable.ndim and np.array_equal(stack, value.variable):
                    return _Varying(each)
            if (value.variable == MANY).any():
                return _COUPLED
            stacks.append((value.variable, self.new_variables(value.variable.shape[1:])))
            return _Varying(stacks[-1][1])

        slices = list(map(one_slice, inputs[whole:], body.invars[whole:]))
        carry = [_variable(a) for a in inputs[whole - carried : whole]]
        for _ in range(_SCAN_ROUNDS):
            entering = [
                self.new_data(atom) if (a == NONE).all() else _Varying(a)
                for a, atom in zip(carry, body.invars[whole - carried :], strict=False)
            ]
            results = self.run(body, [*inputs[: whole - carried], *entering, *slices])
            # A slice is another variable at each step, so a carry that holds one holds many.
            leaving = [np.where(a < first, a, MANY) for a in map(_variable, results[:carried])]
            if all(itertools.starmap(incidence.within, zip(leaving, carry, strict=True))):
                ys = [
                    incidence.stacked(_variable(y), len(shape_of(atom)), first, stacks)
                    for y, atom in zip(results[carried:], eqn.outvars[carried:], strict=True)
                ]
                results = [
                    self.new_data(atom) if (a == NONE).all() else _Varying(a)
                    for a, atom in zip([*carry, *ys], eqn.outvars, strict=True)
                ]
                pairs = zip(invariants, results, strict=True)
                return [same if isinstance(same, _Data) else a for same, a in pairs]
            carry = list(map(incidence.join, carry, leaving))
        self.run(body, [_COUPLED] * len(body.invars))  # for what its branches may depend on
        return [_COUPLED] * len(eqn.outvars)
