"""Elastic problems that several test files share. All of them run on any number of ranks."""

import numpy as np
import ufl
from dolfinx import fem
from helpers import integral, side


def displacements(domain, degree=1):
    return fem.functionspace(domain, ("Lagrange", degree, (domain.topology.dim,)))


def stress(u, E, nu):
    """Hooke's law in 3D and in plane strain."""
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(len(u)))


def elastic_forms(domain, degree=1, E=1.0, nu=0.3, f=None):
    """V, a and L. Numbers become Constants, so that tests share their compiled forms."""
    dim = domain.topology.dim
    f = -np.eye(dim)[-1] if f is None else f
    E, nu, f = (
        c if isinstance(c, ufl.core.expr.Expr) else fem.Constant(domain, np.array(c, float))
        for c in (E, nu, f)
    )
    V = displacements(domain, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, ufl.inner(stress(u, E, nu), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx


def grains(domain, contrast, n=6, seed=0):
    """A modulus that is constant in each cell, and stiff in 40 % of n boxes along each axis."""
    dim = domain.topology.dim
    values = np.where(np.random.default_rng(seed).random((n,) * dim) < 0.4, contrast, 1.0)
    E = fem.Function(fem.functionspace(domain, ("DG", 0)))
    E.interpolate(lambda x: values[tuple((x[:dim] * n).astype(int) % n)])
    return E


def clamp(V, axis=0, at=0.0):
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, side(V.mesh, axis, at))
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


def roller(V, axis, at=0.0, value=0.0):
    """The normal component on one side."""
    part = V.sub(axis)
    dofs = fem.locate_dofs_topological(part, V.mesh.topology.dim - 1, side(V.mesh, axis, at))
    return fem.dirichletbc(value, dofs, part)


def energy_error(a, u, exact):
    """The relative distance of two Functions."""
    error = u.copy()
    error.x.array[:] -= exact.x.array
    return (abs(integral(a(error, error))) / integral(a(exact, exact))) ** 0.5
