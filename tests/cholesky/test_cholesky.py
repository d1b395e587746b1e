"""Assembly and factorisation work on dofs, for any block size."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import unit_mesh

from mh2m_dolfinx import agglomerate, box_labels
from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.symbolic import factor_with_basis
from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.local_form import LocalForm
from mh2m_dolfinx.skeleton.coupling import identity_coupling
from mh2m_dolfinx.submeshes.submeshes import partition_of


@pytest.mark.parametrize("block_size", [1, 2])
def test_the_complement_is_that_of_the_matrix_of_dolfinx(block_size):
    domain = unit_mesh("triangle", 5)
    V = fem.functionspace(domain, ("Lagrange", 1, (block_size,) if block_size > 1 else ()))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    us, vs = ([u], [v]) if block_size == 1 else (u, v)
    coupled = 3 * us[0].dx(0) * vs[0].dx(0) + sum(us).dx(1) * sum(vs).dx(1)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + coupled + ufl.inner(u, v)) * ufl.dx
    partition = partition_of(agglomerate(domain, box_labels(domain, 1)))
    (batch,) = partition.batches
    layout = batch.submesh.layout(element_of(V))
    coupling = identity_coupling(batch, layout, layout.boundary)
    interface = coupling.interface
    graph = NodeGraph(layout, coupling.nodes)
    symbolic = factor_with_basis(graph, coupling.basis(), len(coupling.nodes), 1)
    tile = Tile(0, coupling, symbolic, slice(0, 1), batch)
    S = np.empty((1, len(interface), len(interface)))
    tile.native.factor(
        symbolic=symbolic.struct,
        num_elements=1,
        matrices=tile.assemble(LocalForm(a, partition, Compiler()).snapshot()),
        factors=np.empty(tile.packed(symbolic.factor_size)),
        complements=S,
        is_singular=np.zeros(1, np.uint8),
    )

    nodes = V.dofmap.list[batch.parents[0, layout.sites.cells], layout.sites.dofs]
    kept = layout.dofs_at(nodes[layout.boundary])
    inverse = np.linalg.inv(fem.assemble_matrix(fem.form(a)).to_dense())
    assert S[0] == pytest.approx(np.linalg.inv(inverse[np.ix_(kept, kept)]), abs=1e-10)
