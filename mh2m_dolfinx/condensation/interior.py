"""The index tables with which the interior of like elements is assembled, factored and solved.

Unlike elements each have their own, and those take more room than the factors. So all but the order
of elimination can be dropped, and is then built again whenever it is needed.
"""

import threading
from dataclasses import dataclass
from weakref import ref

import numpy as np

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.ordering import order_by_bisection
from mh2m_dolfinx.cholesky.symbolic import SymbolicFactor, factor_of_interior
from mh2m_dolfinx.meshes.reference_cells import SIMPLICES
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.substructures import is_lone
from mh2m_dolfinx.support.arrays import Ints, Keys, inverse_permutation
from mh2m_dolfinx.support.native.bindings import Struct
from mh2m_dolfinx.support.native.gather import gather

# Each thread works on one element at a time, so it remembers the tables that it built last.
_latest = threading.local()


@dataclass(frozen=True)
class SolveTables:
    """What it takes to solve with the factor. Nodes go by their places in its order.

    Attributes:
        graph: The edges of K.
        symbolic: The panels of the factor.
        ends: The nodes of each edge.
    """

    graph: Struct
    symbolic: Struct
    ends: Ints


class Interior:
    """The order and the pattern of the factor of K_ii.

    Args:
        coupling: The elements.
        keep_factors: If false, unlike elements keep no tables at all.

    Attributes:
        order: The interior dofs in the order of the factor, and then the interface dofs.
        num_eliminated: The number of the former.
        sizes: The numbers of entries in K and in the factor.
    """

    def __init__(self, coupling: Coupling, keep_factors: bool):
        self._coupling = coupling
        layout = coupling.layout
        graph = NodeGraph(layout, coupling.nodes)
        has_facet_means = not layout.element.is_continuous
        symbolic, self._nodes = factor_of_interior(
            graph,
            coupling.nodes,
            coupling.members,
            len(coupling.batch),
            lambda: _by_geometry(coupling, graph),
            may_be_band=not (has_facet_means and coupling.batch.submesh.dim == 3),
        )
        self.order = layout.dofs_at(self._nodes)
        self.num_eliminated = symbolic.num_eliminated
        self.sizes = graph.num_entries, symbolic.factor_size
        self._is_band = symbolic.is_band
        self._is_lone = is_lone(coupling.batch)
        self._keeps = keep_factors or not self._is_lone
        self._symbolic = symbolic if self._keeps else None
        self._for_solves: SolveTables | None = None
        self._has_been_factored = False
        if self._is_lone:
            graph.forget_rows()
        if not self._keeps:
            layout.forget()

    @property
    def symbolic(self) -> SymbolicFactor:
        """All that it takes to assemble and to factor."""
        if self._symbolic is not None:
            return self._symbolic
        if getattr(_latest, "owner", None) != ref(self):
            graph = NodeGraph(self._coupling.layout, self._coupling.nodes)
            size = graph.num_nodes - len(self._coupling.nodes)
            _latest.symbolic = SymbolicFactor(graph, self._nodes, size, size, self._is_band)
            _latest.owner = ref(self)
        return _latest.symbolic

    @property
    def for_solves(self) -> SolveTables:
        if self._for_solves is not None:
            return self._for_solves
        symbolic = self.symbolic
        ends = gather(inverse_permutation(self._nodes), symbolic.graph.ends)
        unused = dict.fromkeys(["cell_nodes", "positions", "starts", "neighbours", "entries"])
        graph = symbolic.graph.struct.replaced(ends=ends, **unused)
        unused = dict.fromkeys(["basis", "basis_transposed", "first_update", "updates"])
        tables = SolveTables(graph, symbolic.struct.replaced(graph=graph, **unused), ends)
        self._for_solves = tables if self._keeps else None
        return tables

    @property
    def members(self) -> Keys | None:
        """:attr:`Coupling.members` in the order of the factor."""
        members = self._coupling.members
        return None if members is None else gather(members, self._nodes)

    def note_factored(self) -> None:
        """Drop what only a new matrix needs, unless there has been a second one.

        A vector's tables are small beside its factors, and its slabs need them.
        """
        if self._is_lone and self._keeps and self._coupling.layout.element.block_size == 1:
            self._symbolic = self.symbolic if self._has_been_factored else None
        self._has_been_factored = True


def _by_geometry(coupling: Coupling, graph: NodeGraph) -> list[Ints]:
    """Where boxes share dofs only on their facets, halving them gives the best separators."""
    submesh = coupling.batch.submesh
    if coupling.layout.element.is_continuous or submesh.cell_type in SIMPLICES:
        return []
    centres = np.mean(coupling.batch[:1].vertices()[0, submesh.cells], axis=1)
    return [order_by_bisection(centres, coupling.layout.dofmap, graph.is_interface)]
