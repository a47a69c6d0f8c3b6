"""The kind of device that code is being traced for. `_tracing.sealed` sets it."""

from typing import Any, NamedTuple

import jax


class Target(NamedTuple):
    cpu: bool = True
    sharded: bool = False

    @property
    def is_one_cpu(self) -> bool:
        return self.cpu and not self.sharded

    @property
    def is_one_gpu(self) -> bool:
        return not (self.cpu or self.sharded)


# A context of JAX's own, so that it is a part of the key of every cached trace.
targeting = jax.make_user_context(Target())


def current() -> Target:
    target: Target = targeting.value
    return target


def is_sharded(*trees: Any) -> bool:
    """Whether the target, the mesh in force or the type of any array spans several devices."""
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(trees))
    return current().sharded or any(m.size > 1 for m in (jax.sharding.get_abstract_mesh(), *meshes))
