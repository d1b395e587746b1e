"""The form a, split into the part that vanishes on constants and the rest.

In floating point, a weak mass term is lost when it is added to a stiff diffusion term. Yet it
alone decides the level of the solution. So the split is made in UFL, and each part is integrated
by itself.
"""

from dataclasses import dataclass

from mh2m_dolfinx.forms.local_form import FormData, LocalForm
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.reference_submesh import Nodes
from mh2m_dolfinx.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Operator:
    """The form a with the data of one moment.

    Attributes:
        whole: All terms.
        diffusion: The terms with derivatives of both u and v.
        reaction: The terms with v itself, such as mass and Robin terms; ``None`` if a has none.
    """

    whole: FormData
    diffusion: FormData
    reaction: FormData | None

    def row_sums(self, batch: Batch, nodes: Nodes) -> Floats | None:
        """r = K 1, of shape ``(element, node)``. By symmetry, r_j = a(φ_j, 1)."""
        if self.reaction is None:
            return None
        return self.reaction.assemble(batch, nodes.dofmap, nodes.size, num_rows=nodes.element.dim)


class BilinearForm:
    """The compiled form a. Collective."""

    def __init__(self, form: LocalForm):
        self._form = form

    def snapshot(self, earlier: Operator | None = None) -> Operator:
        """The form with today's data: ``earlier`` itself, if that has them. Collective."""
        whole = self._form.snapshot() if earlier is None else earlier.whole.renewed()
        if earlier is not None and whole is earlier.whole:
            return earlier
        if self._form.switches is None:
            return Operator(whole, whole, None)
        return Operator(whole, whole.with_orders(1, 1), whole.with_orders(0, None))
