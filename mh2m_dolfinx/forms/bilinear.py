"""The form a, split into the part that vanishes on constants and the rest.

In floating point, a weak mass term is lost when it is added to a stiff diffusion term. Yet it
alone decides the offset of the solution. So the split is made in UFL, and each part is integrated
by itself.
"""

from dataclasses import dataclass

from mh2m_dolfinx.forms.local_form import FormSnapshot, LocalForm
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class BilinearSnapshot:
    """The form a with the data of one moment.

    Attributes:
        whole: All terms.
        diffusion: The terms with derivatives of both u and v.
        reaction: The terms with v itself, such as mass and Robin terms; ``None`` if a has none.
    """

    whole: FormSnapshot
    diffusion: FormSnapshot
    reaction: FormSnapshot | None

    def row_sums(self, batch: Batch, layout: DofLayout) -> Floats | None:
        """r = K 1, of shape ``(element, node)``. By symmetry, r_j = a(φ_j, 1).

        Args:
            batch: Some elements of one batch.
            layout: Their dofs.
        """
        if self.reaction is None:
            return None
        return self.reaction.assemble(
            batch, layout.dofmap, layout.size, num_rows=layout.element.dim
        )


def bilinear_snapshot(a: LocalForm, earlier: BilinearSnapshot | None = None) -> BilinearSnapshot:
    """The form a with today's data. Collective.

    Args:
        a: The compiled form.
        earlier: An earlier result, which is returned itself if it has today's data.
    """
    whole = a.snapshot() if earlier is None else earlier.whole.renewed()
    if earlier is not None and whole is earlier.whole:
        return earlier
    if a.switches is None:
        return BilinearSnapshot(whole, whole, None)
    return BilinearSnapshot(whole, whole.with_orders(1, 1), whole.with_orders(0, None))
