"""The form a, split into the part that vanishes on the motions without energy, and the rest.

In floating point, a weak mass term is lost when it is added to a stiff diffusion term. Yet it
alone decides the offset of the solution. So the split is made in UFL, and each part is integrated
by itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.forms.local_form import FormSnapshot, LocalForm
from mh2m_dolfinx.forms.motions import Motions, find_motions
from mh2m_dolfinx.meshes.reference_cells import vertex_weights
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.native.bindings import Struct, contiguous


@dataclass(frozen=True, eq=False)
class BilinearSnapshot:
    """The form a with the data of one moment.

    Attributes:
        whole: All terms.
        diffusion: The terms with derivatives of both u and v.
        reaction: The terms with v itself, such as mass and Robin terms; ``None`` if a has none.
        motions: The fields Z that ``diffusion`` gives no energy.
    """

    whole: FormSnapshot
    diffusion: FormSnapshot
    reaction: FormSnapshot | None
    motions: Motions

    @property
    def other_terms(self) -> list[FormSnapshot]:
        """Forms that add up to all terms of a(u, z) but the diffusion, for a motion z."""
        parts = [] if self.reaction is None else [self.reaction]
        if self.motions.has_rotations and (1, 0) in self.whole.form.orders:
            parts.append(self.whole.with_orders(1, 0))
        return parts

    @cached_property
    def in_cells(self) -> Struct:
        """The ``CellMotions`` of ``native.h``, by which assembly checks each cell's matrix."""
        element = self.motions.element
        weights = vertex_weights(element.cell_type, element.node_points)
        fields = {
            "block_size": element.block_size,
            "num_gradients": len(self.motions.gradients),
            "gradients": contiguous(self.motions.gradients, np.float64),
            "weights": contiguous(weights[:, self.whole.form.partition.kernel_order], np.float64),
        }
        return Struct("CellMotions", fields)

    def null_loads(self, batch: Batch) -> Floats | None:
        """R = K Z, of shape ``(element, k, dof)``; ``None`` if it is zero. For a scalar, K 1.

        By symmetry, R_j = a(φ_j, z), from all terms but the diffusion.

        Args:
            batch: Some elements of one batch.
        """
        if self.reaction is None:
            return None
        layout = batch.submesh.layout(self.motions.element)
        Z = self.motions.on(batch)
        first, *others = (part.tested(batch, layout.dofmap, Z) for part in self.other_terms)
        return sum(others, first)


def bilinear_snapshot(a: LocalForm, earlier: BilinearSnapshot | None = None) -> BilinearSnapshot:
    """The form a with today's data. Collective.

    Args:
        a: The compiled form.
        earlier: An earlier result, which is returned itself if it has today's data.
    """
    whole = a.snapshot() if earlier is None else earlier.whole.renewed()
    if earlier is not None and whole is earlier.whole:
        return earlier
    diffusion = whole.with_orders(1, 1)
    reaction = None if a.switches is None else whole.with_orders(0, None)
    element = element_of(a.ufl.arguments()[0].ufl_function_space())
    return BilinearSnapshot(whole, diffusion, reaction, find_motions(diffusion, element))
