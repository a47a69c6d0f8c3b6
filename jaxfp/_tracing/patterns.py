"""The sparsity patterns of g's Jacobian and of the Lagrangian's Hessian, read from the trace.

Both matrices are linear programs, of the rows' weights and of a change in x. Each array in such a
program gets a boolean matrix, with a row for each entry and a column for each input that it reads.
An operation that is not known, or whose indices are traced, reads all its inputs. So a pattern is
never too small, and it is given up once it is too large.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from . import program
from .incidence import ELEMENTWISE, REARRANGING, shape_of

Pattern: TypeAlias = sparse.csr_array
# The value of an array that reads no input, or None if that is traced. Of floats, only the zeros.
_Data = Callable[[], np.ndarray | None]

# A matrix of floats counts as sparse below this density, and from this size.
_DENSITY, _SIZE = 0.25, 1024
_INDEXING = frozenset("bcoo_dot_general bcsr_dot_general gather scatter scatter-add".split())
# So many entries may be read by indices that are traced.
_FEW = 30
_UNCHANGED = frozenset("copy name neg pvary reshard sharding_constraint stop_gradient".split())


class _TooDense(Exception):
    pass


def informs(number: Any) -> bool:
    """Whether its value may decide a pattern: it is an index, a mask, or a sparse matrix."""
    if not program.is_concrete(number) or not hasattr(number, "dtype"):
        return False
    if jnp.issubdtype(number.dtype, jnp.integer) or number.dtype == bool:
        return True
    matrix = jnp.issubdtype(number.dtype, jnp.floating) and np.ndim(number) > 1
    large = matrix and np.size(number) >= _SIZE
    return large and bool(np.count_nonzero(np.asarray(number)) < _DENSITY * np.size(number))


class Known:
    """What the patterns may read of a program's numbers. It can be the key of a cache."""

    def __init__(self, numbers: Sequence[Any]) -> None:
        arrays = (np.asarray(a) if informs(a) else None for a in numbers)
        self.values = [a != 0 if a is not None and a.dtype.kind == "f" else a for a in arrays]
        self._key = program.freeze(self.values)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self._key == other._key


def jacobian(slopes: core.Jaxpr, known: Known, most: int) -> Pattern | None:
    """`slopes` maps (w, *x) to f, g and both gradients. None means more than `most` entries."""
    leaves, count = len(slopes.outvars) // 2 - 1, len(known.values)
    avals = [a.aval for a in program.binders(slopes)]
    pull = program.pruned(lambda *a: program.run(slopes, a[:count], a[count:])[-leaves:], avals)
    found = _of(pull, known, [count], most)
    return None if found is None else sparse.csr_array(found.T)


def hessian(slopes: core.Jaxpr, known: Known, most: int) -> Pattern | None:
    leaves, count = len(slopes.outvars) // 2 - 1, len(known.values)
    avals = [a.aval for a in program.binders(slopes)]

    def product(*inputs: Any) -> list[Any]:
        def gradient(*x: Any) -> list[Any]:
            both = program.run(slopes, inputs[:count], [inputs[count], *x])[2:]
            return list(map(jnp.add, both[:leaves], both[leaves:]))

        return list(jax.jvp(gradient, inputs[count + 1 : -leaves], inputs[-leaves:])[1])

    jaxpr = program.pruned(product, [*avals, *avals[-leaves:]])
    found = _of(jaxpr, known, range(len(avals), len(avals) + leaves), most)
    # Each triangle holds all that is needed, so an entry that only one has is not.
    return None if found is None else sparse.csr_array(found.multiply(found.T))


def _of(jaxpr: core.Jaxpr, known: Known, seeds: Sequence[int], most: int) -> Pattern | None:
    atoms = program.binders(jaxpr)
    inputs: list[Any] = [_data(a) for a in known.values]
    inputs += [_data(None)] * (len(atoms) - len(inputs))
    ends = np.cumsum([0, *(_size(atoms[k]) for k in seeds)])
    for k, start in zip(seeds, ends, strict=False):
        inputs[k] = sparse.eye_array(_size(atoms[k]), ends[-1], k=start, dtype=bool, format="csr")
    run = _Run(int(ends[-1]), most)
    try:
        with jax.ensure_compile_time_eval():
            return run.stacked(run.body(jaxpr, inputs), jaxpr.outvars)
    except _TooDense:
        return None


def _data(value: Any) -> _Data:
    return lambda: None if value is None else np.asarray(value)


def _size(atom: Any) -> int:
    return math.prod(shape_of(atom))


def _numbered(atoms: Sequence[Any]) -> list[np.ndarray]:
    """The entries of several arrays, counted on from 1."""
    ends = np.cumsum([1, *map(_size, atoms)])
    parts = zip(ends, ends[1:], atoms, strict=False)
    return [np.arange(i, j).reshape(shape_of(a)) for i, j, a in parts]


def _rearranged(eqn: core.JaxprEqn, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    name, params = eqn.primitive.name, eqn.params
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], arrays[0].shape, strict=True))
        shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
        whole = arrays[0].transpose(np.argsort(params["broadcast_dimensions"])).reshape(shape)
        return [np.broadcast_to(whole, params["shape"])]
    results = REARRANGING[name](params, *arrays)
    return list(results) if eqn.primitive.multiple_results else [results]


def _evaluated(eqn: core.JaxprEqn, inputs: Sequence[_Data]) -> Sequence[Any] | None:
    name, real = eqn.primitive.name, jnp.floating
    types = [getattr(a.aval, "dtype", float) for a in (*eqn.invars, *eqn.outvars)]
    keeps_zeros = name in REARRANGING or name in _UNCHANGED
    keeps_zeros |= name == "convert_element_type" and jnp.issubdtype(types[-1], real)
    if eqn.effects or (not keeps_zeros and any(jnp.issubdtype(t, real) for t in types)):
        return None
    values: list[Any] = [a() for a in inputs]
    if any(a is None for a in values):
        return None
    if keeps_zeros:
        return _rearranged(eqn, values) if name in REARRANGING else values
    return program.bind(eqn, [a.astype(t) for a, t in zip(values, types, strict=False)])


class _Run:
    """Each value is a `Pattern`, or `_Data`."""

    def __init__(self, columns: int, most: int) -> None:
        self.columns, self.most = columns, most

    def body(self, jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> list[Any]:
        values = dict(zip(program.binders(jaxpr), inputs, strict=True))

        def read(atom: Any) -> Any:
            return _data(atom.val) if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def stacked(self, values: Sequence[Any], atoms: Sequence[Any]) -> Pattern:
        pairs = zip(values, atoms, strict=True)
        parts = [self._empty(_size(b)) if callable(a) else a for a, b in pairs]
        return sparse.csr_array(sparse.vstack(parts, format="csr"))

    def _empty(self, rows: int) -> Pattern:
        return sparse.csr_array((rows, self.columns), dtype=bool)

    def _apply(self, eqn: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, out = eqn.primitive.name, eqn.outvars
        if (body := program.body_of(eqn)) is not None:
            given = [_data(a if informs(a) else None) for a in program.constants_of(eqn)]
            return self.body(body, [*given, *inputs])
        if all(map(callable, inputs)):
            results = functools.cache(lambda: _evaluated(eqn, inputs))
            return [lambda k=k: _data(results() and results()[k])() for k in range(len(out))]  # type: ignore[index]
        reading = [(a, b) for a, b in zip(inputs, eqn.invars, strict=True) if not callable(a)]
        if name in ELEMENTWISE:
            return [functools.reduce(Pattern.__add__, (self._spread(*a, out[0]) for a in reading))]
        if name in REARRANGING:
            whole = self.stacked(inputs, eqn.invars)
            return [self._taken(whole, a) for a in _rearranged(eqn, _numbered(eqn.invars))]
        rule = getattr(self, f"_of_{name.replace('-', '_')}", None)
        if rule is not None and (found := rule(eqn, *inputs)) is not None:
            return [found]
        whole = self.stacked(*zip(*reading, strict=True))
        whole = self._summed(whole, np.ones(whole.shape[0], int), 1)
        if name in _INDEXING and _size(out[0]) * whole.nnz > _FEW * self.columns:
            raise _TooDense  # and yet it is probably sparse
        return [self._taken(whole, np.broadcast_to(1, _size(a))) for a in out]

    def _linked(self, a: Pattern, targets: Any, sources: Any, size: int) -> Pattern:
        """Each target reads what its source does. Both count from 1, and 0 stands for none."""
        targets, sources = (np.ravel(each) for each in np.broadcast_arrays(targets, sources))
        kept = (targets > 0) & (sources > 0)
        targets, sources = targets[kept] - 1, sources[kept] - 1
        counts = np.bincount(targets, np.diff(a.indptr)[sources], size)
        if np.minimum(counts, self.columns).sum() > self.most:
            raise _TooDense
        ones = np.ones(len(targets), bool)
        return sparse.csr_array((ones, (targets, sources)), (size, a.shape[0])) @ a

    def _taken(self, a: Pattern, sources: np.ndarray) -> Pattern:
        self._check(sources.size)
        return self._linked(a, np.arange(1, sources.size + 1), sources.ravel(), sources.size)

    def _summed(self, a: Pattern, targets: np.ndarray, size: int) -> Pattern:
        return self._linked(a, targets.ravel(), np.arange(1, a.shape[0] + 1), size)

    def _check(self, links: int) -> None:
        if links > self.most:
            raise _TooDense

    def _spread(self, a: Pattern, atom: Any, out: Any) -> Pattern:
        if _size(atom) == _size(out):
            return a
        return self._taken(a, np.broadcast_to(_numbered([atom])[0], shape_of(out)))

    def _of_reduce_sum(self, eqn: core.JaxprEqn, a: Pattern) -> Pattern:
        targets = np.expand_dims(_numbered(eqn.outvars)[0], tuple(eqn.params["axes"]))
        targets = np.broadcast_to(targets, shape_of(eqn.invars[0]))
        return self._summed(a, targets, _size(eqn.outvars[0]))

    def _of_cumsum(self, eqn: core.JaxprEqn, a: Pattern) -> Pattern:
        places = np.moveaxis(_numbered(eqn.invars)[0], eqn.params["axis"], 0)
        self._check(places.size * len(places) // 2)
        targets, sources = np.tril_indices(len(places))[:: -1 if eqn.params["reverse"] else 1]
        return self._linked(a, places[targets], places[sources], places.size)

    def _of_gather(self, eqn: core.JaxprEqn, a: Pattern, *indices: Any) -> Pattern | None:
        if (move := _with_indices(eqn, indices)) is None:
            return None
        return self._taken(a, _whole(move(_numbered(eqn.invars[:1])[0] * 1.0)))

    _of_dynamic_slice = _of_gather

    def _of_dynamic_update_slice(self, eqn: core.JaxprEqn, *inputs: Any) -> Pattern | None:
        if (move := _with_indices(eqn, inputs[2:])) is None:
            return None
        sources = move(*(a * 1.0 for a in _numbered(eqn.invars[:2])))
        return self._taken(self.stacked(inputs[:2], eqn.invars[:2]), _whole(sources))

    def _of_scatter_add(self, eqn: core.JaxprEqn, a: Any, index: Any, new: Any) -> Pattern | None:
        if callable(new):
            return a
        if not callable(index) or (index := index()) is None:
            return None
        places, params = _numbered(eqn.invars[:1])[0] * 1.0, eqn.params
        options = {"mode": params["mode"], "dimension_numbers": params["dimension_numbers"]}

        def add(updates: Any) -> Any:
            return jax.lax.scatter_add(places * 0, index, updates, **options)

        with jax.enable_x64(True):
            (targets,) = jax.linear_transpose(add, np.zeros(shape_of(eqn.invars[2])))(places)
        return self.stacked([a], eqn.invars[:1]) + self._summed(new, _whole(targets), places.size)

    _of_scatter = _of_scatter_add

    def _of_dot_general(self, eqn: core.JaxprEqn, *sides: Any) -> Pattern | None:
        summed, batch = eqn.params["dimension_numbers"]
        k = int(callable(sides[0]))
        if not callable(sides[1 - k]):
            return None

        def as_matrices(a: np.ndarray, side: int) -> np.ndarray:
            groups = (
                batch[side],
                [i for i in range(a.ndim) if i not in (*batch[side], *summed[side])],
            )
            sizes = [math.prod(a.shape[i] for i in axes) for axes in (*groups, summed[side])]
            return a.transpose(*groups[0], *groups[1], *summed[side]).reshape(sizes)

        sources, out = as_matrices(_numbered([eqn.invars[k]])[0], k), _numbered(eqn.outvars)[0]
        count, own, _ = sources.shape
        targets = out.reshape(count, -1, own).swapaxes(1, 2) if k else out.reshape(count, own, -1)
        if (factor := sides[1 - k]()) is None:
            sums = np.arange(1, count * own + 1).reshape(count, own, 1)
            total = self._linked(sides[k], sums, sources, sums.size)
            return self._linked(total, targets, sums, out.size)
        b, j, i = np.nonzero(as_matrices(factor, 1 - k))
        self._check(len(b) * own)
        return self._linked(sides[k], targets[b, :, j], sources[b, :, i], out.size)

    def _of_bcoo_dot_general(self, eqn: core.JaxprEqn, data: Any, at: Any, a: Any) -> Any:
        """A sparse matrix times a dense array, with no batch axes."""
        (left, right), batch = eqn.params["dimension_numbers"]
        plain = len(left) == 1 and not batch[0] and len(shape_of(eqn.invars[0])) == 1
        if not (plain and callable(data)) or (at := at()) is None or at.shape[1] != 2:
            return None
        at = at[(at < eqn.params["lhs_spinfo"].shape).all(1)]  # without the padding
        sources = np.moveaxis(_numbered(eqn.invars[2:])[0], right[0], 0)[at[:, left[0]]]
        targets = _numbered(eqn.outvars)[0]
        return self._linked(a, targets[at[:, 1 - left[0]]], sources, targets.size)

    def _of_conv_general_dilated(self, eqn: core.JaxprEqn, a: Any, kernel: Any) -> Pattern | None:
        """Each entry of the kernel in turn picks one input for each output."""
        shape = shape_of(eqn.invars[1])
        if not callable(kernel):
            return None
        self._check(math.prod(shape) * max(_size(eqn.outvars[0]), math.prod(shape)))
        units, places = np.eye(math.prod(shape)).reshape(-1, *shape), _numbered(eqn.invars[:1])[0]
        params = eqn.params | {"preferred_element_type": None}
        with jax.enable_x64(True):
            sources = jax.vmap(lambda b: eqn.primitive.bind(places * 1.0, b, **params))(units)
        return self._linked(a, _numbered(eqn.outvars)[0], _whole(sources), _size(eqn.outvars[0]))


def _with_indices(eqn: core.JaxprEqn, indices: Sequence[Any]) -> Callable[..., Any] | None:
    """The operation on float64 arrays, which hold any count exactly. None if an index is traced."""
    values = [a() if callable(a) else None for a in indices]
    if any(a is None for a in values):
        return None
    return jax.enable_x64(True)(lambda *arrays: program.bind(eqn, [*arrays, *values])[0])


def _whole(numbers: Any) -> np.ndarray:
    return np.rint(np.nan_to_num(np.asarray(numbers))).astype(np.int64)
