"""Loops that also work under `vmap` of a sharded batch and inside `shard_map`."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def select(condition: Array, yes: T, no: T) -> T:
    """Choose between two pytrees by one scalar."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def stored(flag: Array) -> Array:
    """The same flag or status. XLA would otherwise compile its whole derivation into each use."""
    if flag.dtype == bool:
        return lax.sqrt(flag.astype(jnp.float32)) > 0
    return lax.round(lax.sqrt((flag + 1).astype(jnp.float32)) ** 2).astype(flag.dtype) - 1


def anchor_of(*trees: Any) -> Array:
    """A boolean that depends on every array in `trees`. Only its type matters."""
    anchor = jnp.asarray(False)
    for leaf in jax.tree.leaves(trees):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if leaf.dtype != jax.dtypes.float0:
            anchor |= jnp.any(leaf != leaf)
    return anchor


def tie(anchor: Array, tree: T) -> T:
    """The same values, typed as varying over every batch and mesh axis of `anchor`.

    XLA removes the select, so this costs nothing at run time.
    """
    return jax.tree.map(lambda a: lax.select(anchor, a, a), tree)


def on_mesh_of(*trees: Any) -> contextlib.AbstractContextManager[None]:
    """Gives new arrays the Explicit mesh of the inputs, which `vmap` needs to batch them."""
    mesh = unset_mesh(*trees)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def unset_mesh(*trees: Any) -> Any:
    """The Explicit mesh that some traced input lies on, if `jax.set_mesh` was not called."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    traced = (a for a in jax.tree.leaves(trees) if isinstance(a, jax.core.Tracer))
    meshes = (jax.typeof(a).sharding.mesh for a in traced)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def like(model: Array, value: Any) -> Array:
    """`value`, typed as varying over the same axes of `shard_map` as `model`."""
    missing = jax.typeof(model).mat.varying - jax.typeof(value).mat.varying
    return cast(Array, lax.pcast(value, tuple(missing), to="varying") if missing else value)


def replicated(a: Array) -> Array:
    """Whole on each device, as Explicit axes need before a reshape or a scatter."""
    sharding = jax.typeof(a).sharding
    return jax.sharding.reshard(a, sharding.update(spec=jax.P())) if any(sharding.spec) else a


def unhoisted(true: Array, tree: T) -> T:
    """The same values, given a flag from a loop's state that XLA cannot prove true.

    Otherwise it hoists each cheap function of them out of the loop, at a vector of memory apiece.
    """
    return jax.tree.map(
        lambda a: lax.select(true, a, jnp.zeros_like(a)) if jnp.ndim(a) else a, tree
    )


def trues(true: Array, count: Array) -> Iterator[Array]:
    """Flags that XLA cannot prove equal, given any count from a loop's state.

    Passes over copies that are `unhoisted` by different flags share no terms, so none is stored.
    """
    return (true & (count > -k) for k in itertools.count(1))


def materialised(true: Array, tree: T) -> T:
    """The same values, which XLA stores. It would otherwise store some of their terms instead.

    XLA copies cheap operations into each of their uses, and stops at a division.
    """
    return jax.tree.map(lambda a: a / jnp.where(true, 1, a) if jnp.ndim(a) else a, tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unheld(Generic[T]):
    """A large part of a loop's state, which need not be held still in a lane that has ended."""

    value: T


def _hold(going: Array, new: T, old: T) -> T:
    """Under `vmap`, the old state in each lane that is not going. Otherwise this costs nothing."""
    going = if_batched(going)

    def choose(new: Any, old: Any) -> Any:
        return new if isinstance(new, Unheld) else select(going, new, old)

    return cast(T, jax.tree.map(choose, new, old, is_leaf=lambda a: isinstance(a, Unheld)))


def loop(running: Callable[[T], Array], body: Callable[[T], T], state: T, anchor: Array) -> T:
    """`lax.while_loop`, whose state may start from constants. `anchor` is any per-lane flag."""

    def once(old: T) -> T:
        return tie(anchor, _hold(running(old), body(old), old))

    return cast(T, lax.while_loop(lambda s: largest_lane(running(s)), once, tie(anchor, state)))


@jax.custom_batching.custom_vmap
def if_batched(flag: Array) -> Array:
    """`flag` under `vmap`; otherwise true, which XLA folds away."""
    return jnp.ones_like(flag)


@if_batched.def_vmap
def _flag_of_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


@jax.custom_batching.custom_vmap
def largest_lane(value: Array) -> Array:
    """`value`; under `vmap`, its largest over all lanes, which is then the same for each."""
    return value


@largest_lane.def_vmap
def _largest_of_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    if batched[0]:
        value = jnp.nanmax(value, axis=0) if size else jnp.zeros(value.shape[1:], value.dtype)
    return largest_lane(value), False


def when(condition: Array, body: Callable[[T], T], state: T) -> T:
    """Apply `body` if `condition` holds. Under `vmap` it is skipped if no lane needs it."""

    def apply(old: T) -> T:
        return tie(condition, _hold(condition, body(old), old))

    return cast(T, lax.cond(largest_lane(condition), apply, lambda s: s, tie(condition, state)))


def in_place_when(condition: Array, body: Callable[[Array, T], T], state: T) -> T:
    """`when`, for a large state, which XLA copies into and out of a `cond` but not a loop.

    `body` also takes a flag for `unhoisted`.
    """

    def once(old: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(condition), body(largest_lane(old[0]), old[1])

    return loop(lambda s: s[0], once, (condition, state), condition)[1]
