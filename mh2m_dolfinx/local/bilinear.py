"""The form a, split into the part that vanishes on constants and the rest.

In floating point, a weak mass term is lost when it is added to a stiff diffusion term. Yet it
alone decides the level of the solution. So the split is made in UFL, and each part is integrated
by itself.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from mh2m_dolfinx.local.compiler import Compiler
from mh2m_dolfinx.local.forms import FormData, LocalForm
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.reference_submesh import Nodes
from mh2m_dolfinx.support.arrays import Floats

# The factors of (u, v, grad v) that select each part.
_WHOLE = (1.0, 1.0, 1.0)
_DIFFUSION = (0.0, 0.0, 1.0)
_REACTION = (1.0, 1.0, 0.0)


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
    """Compiles a once, with constant factors that switch its parts on and off. Collective.

    Forms of their own would each get another quadrature rule from FFCx, and the parts would not
    add up to the matrix that DOLFINx assembles.
    """

    def __init__(self, a: ufl.Form, partition: Partition, compiler: Compiler):
        v, u = a.arguments()
        expanded = expand_derivatives(a)
        self._switches: fem.Constant | None = None
        if _has_values(expanded):
            self._switches = fem.Constant(partition.mesh, np.array(_WHOLE))
            switched = {
                u: self._switches[0] * u,
                ufl.grad(u): ufl.grad(u),
                v: self._switches[1] * v,
                ufl.grad(v): self._switches[2] * ufl.grad(v),
            }
            a = ufl.replace(expanded, switched)
        self._form = LocalForm(a, partition, compiler)

    def snapshot(self, earlier: Operator | None = None) -> Operator:
        """The form with today's data: ``earlier`` itself, if that has them. Collective."""
        whole = self._form.snapshot() if earlier is None else earlier.whole.renewed()
        if earlier is not None and whole is earlier.whole:
            return earlier
        if self._switches is None:
            return Operator(whole, whole, None)
        diffusion = whole.with_value(self._switches, _DIFFUSION)
        reaction = whole.with_value(self._switches, _REACTION)
        return Operator(whole, diffusion, reaction)


def _has_values(form: ufl.Form) -> bool:
    """Whether u or v appears without a derivative, in a form with expanded derivatives."""
    return any(
        isinstance(operand, ufl.Argument) and not isinstance(node, ufl.classes.Grad)
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        for operand in node.ufl_operands
    )
