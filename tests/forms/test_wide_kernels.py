"""The kernels for vector registers give what FFCx's own kernels give."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import midpoints, unit_mesh
from problems import distorted, interpolated

from mh2m_dolfinx import agglomerate, box_labels, graph_labels, subdivide
from mh2m_dolfinx.forms.compilation import wide_kernels
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.local_form import ALL_TERMS, LocalForm


def every_function(domain):
    x = ufl.SpatialCoordinate(domain)
    s = 0.1 + 0.4 * x[0] + 0.3 * x[1]
    names = "sqrt exp ln cos sin tan acos asin atan cosh sinh tanh erf sign".split()
    either = ufl.Or(ufl.And(ufl.lt(s, 0.5), ufl.Not(ufl.ge(x[1], 0.25))), ufl.eq(s, 7))
    return (
        sum(number * getattr(ufl, name)(s) for number, name in enumerate(names, 1))
        + s**2 + s**-1 + s**1.7 + 2**s + abs(s - 0.5)
        + ufl.atan2(s, 2) + ufl.bessel_J(1, s) + ufl.bessel_Y(0, s)
        + ufl.min_value(s, 0.4) + ufl.max_value(0.3, s)
        + ufl.conditional(either, 1, 50) + ufl.conditional(ufl.gt(x[0], x[1]), s, 3.0)
    )  # fmt: skip


def assert_same_tensors(monkeypatch, form, submeshes):
    tensors = []
    size = np.prod([argument.ufl_element().dim for argument in form.arguments()], dtype=int)
    for least in (np.inf, 0):
        monkeypatch.setattr(wide_kernels, "LEAST_ENTRIES", least)
        local = LocalForm(form, submeshes._partition, Compiler())
        is_wide = [bool(i.wide_address) for i in local.integrals if not i.on_facets]
        assert is_wide == [least == 0] * len(is_wide)
        data = local.snapshot()
        tensors.append([data.cell_tensors(b, size, ALL_TERMS) for b in local.partition.batches])
    for scalar, wide in zip(*tensors, strict=True):
        assert wide == pytest.approx(scalar, abs=1e-13 * np.abs(scalar).max())


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_matrices_with_all_kinds_of_data(monkeypatch, cell, degree):
    domain = distorted(unit_mesh(cell, 5))
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = interpolated(domain, ("Lagrange", 1), lambda x: 1 + x[0] * x[1])
    A = fem.Constant(domain, 1 + np.eye(domain.topology.dim))
    a = (k * ufl.inner(A * ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx(degree=2) + u * v * ufl.ds
    for submeshes in (subdivide(domain, 2), agglomerate(domain, graph_labels(domain, 11))):
        assert_same_tensors(monkeypatch, a, submeshes)


@pytest.mark.parallel
def test_functions_conditions_and_subdomains(monkeypatch):
    domain = unit_mesh("triangle", 9)
    v = ufl.TestFunction(fem.functionspace(domain, ("Lagrange", 1)))
    x = midpoints(domain)
    values = (1 + (x[0] > 0.3) + (x[0] > 0.7)).astype(np.int32)
    tags = mesh.meshtags(domain, 2, np.arange(len(values), dtype=np.int32), values)
    dx = ufl.Measure("dx", subdomain_data=tags, metadata={"quadrature_degree": 2})
    # The root is NaN outside its subdomain.
    root = ufl.sqrt(ufl.SpatialCoordinate(domain)[0] - 0.5)
    L = every_function(domain) * v * dx + root * v * dx(3) + 2 * v * dx((1, 3))
    for submeshes in (agglomerate(domain, box_labels(domain, 3)), subdivide(domain, 3)):
        assert_same_tensors(monkeypatch, L, submeshes)


def test_a_kernel_that_cannot_be_widened_runs_as_it_is(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(wide_kernels, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(wide_kernels, "_library", refuse)
    domain = unit_mesh("triangle", 2)
    area = fem.Constant(domain, 1.0) * ufl.dx
    form = LocalForm(area, subdivide(domain, 3)._partition, Compiler())
    assert form.snapshot().integral() == pytest.approx(1)
