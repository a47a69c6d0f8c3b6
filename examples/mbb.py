"""The half MBB beam, analysed by SciPy's sparse solver and made differentiable for JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.scipy.signal import convolve2d

POISSON, VOID = 0.3, 1e-9


def element_stiffness():
    """A unit square in plane stress, by two-point Gauss quadrature."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    elastic = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])
    stiffness = np.zeros((8, 8))
    for point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 2).T
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = dx, dy, dy, dx
        stiffness += strain.T @ elastic @ strain / 4 / (1 - POISSON**2)
    return stiffness


def mesh(rows, columns):
    """Each element's degrees of freedom, those that are free, and the load on all."""
    node = np.arange((rows + 1) * (columns + 1)).reshape(columns + 1, rows + 1).T
    corners = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], axis=-1)
    dofs = (2 * corners[..., None] + [0, 1]).reshape(-1, 8)
    free = np.setdiff1d(np.arange(2 * node.size), [*2 * node[:, 0], 2 * node[0, -1] + 1])
    load = np.zeros(2 * node.size)
    load[2 * node[-1, 0] + 1] = -1
    return dofs, free, load


def make_compliance(rows, columns):
    """Compliance as a function of the densities, whose row 0 is at the bottom."""
    (dofs, free, load), element = mesh(rows, columns), element_stiffness()
    entries = np.repeat(dofs, 8, axis=1).ravel(), np.tile(dofs, 8).ravel()

    def analyse(modulus):
        values = np.outer(np.asarray(modulus, float), element).ravel()
        matrix = scipy.sparse.csc_array((values, entries))[free][:, free]
        u = np.zeros_like(load)
        u[free] = scipy.sparse.linalg.spsolve(matrix, load[free], permc_spec="MMD_AT_PLUS_A")
        energy = np.sum(u[dofs] @ element * u[dofs], axis=1).reshape(modulus.shape)
        return np.asarray(load @ u, modulus.dtype), energy.astype(modulus.dtype)

    def forward(modulus):
        return jax.pure_callback(analyse, (modulus.sum(), modulus), modulus)

    work = jax.custom_vjp(lambda modulus: forward(modulus)[0])
    work.defvjp(forward, lambda energy, bar: (-bar * energy,))
    return lambda density: work(VOID + (1 - VOID) * density**3)


def make_filter(rows, columns, radius):
    """A cone-weighted average of each element's neighbours."""
    offsets = np.arange(-int(radius), int(radius) + 1)
    cone = np.maximum(radius - np.hypot(offsets, offsets[:, None]), 0)
    total = convolve2d(jnp.ones((rows, columns)), cone, mode="same")
    return lambda x: convolve2d(x, cone, mode="same") / total
