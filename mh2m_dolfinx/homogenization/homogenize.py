"""The effective tensor of the material of a form."""

import ufl

from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.errors import InputError, fraction, warn
from mh2m_dolfinx.forms.checks import trial_space
from mh2m_dolfinx.forms.splitting import orders_in
from mh2m_dolfinx.homogenization.effective_tensor import EffectiveTensor
from mh2m_dolfinx.homogenization.energies import LoadCases, tensors_of
from mh2m_dolfinx.homogenization.load_cases import Cell
from mh2m_dolfinx.homogenization.lower_bound import obstacle_to_bound
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC
from mh2m_dolfinx.submeshes.agglomerated.of_space import submeshes_for
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of
from mh2m_dolfinx.support.parallel.collective import require, shared_errors


def homogenize(
    a: ufl.Form,
    *,
    boundary: str | PeriodicBC = "periodic",
    rtol: float = 0.01,
    submeshes: Submeshes | None = None,
) -> EffectiveTensor:
    """The effective conductivity or stiffness of the material of a form. Collective.

    The mesh's bounding box is the cell, so holes count in the volume.

    Args:
        a: A diffusion or an elastic form, with no other terms.
        boundary: The conditions on the cell's sides: ``"periodic"``, ``"dirichlet"``, ``"neumann"``
            or ``"mixed"``. For a cell that is no box, a :class:`PeriodicBC` with its periods.
        rtol: The relative energy error of each load case. The tensor's is its square.
        submeshes: From :func:`agglomerate` or :func:`subdivide`. By default a rule chooses them.

    Raises:
        InputError: The form or the mesh does not suit these conditions.
        ConvergenceError: ``rtol`` was not reached.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import homogenize
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        >>> layers = ufl.conditional(x[0] < 0.5, 1.0, 3.0)
        >>> result = homogenize(layers * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        >>> print(result.tensor.diagonal().round(3))  # the harmonic and the arithmetic mean
        [1.5 2. ]
    """
    submeshes = submeshes_for(a, None) if submeshes is None else submeshes
    partition = partition_of(submeshes)
    comm = partition.comm
    with shared_errors(comm):
        rtol = fraction(rtol, "rtol")
    V = trial_space(a, partition)
    if orders_in(a) != {(1, 1)} or a.integrals_by_type("exterior_facet"):
        raise InputError(
            "homogenize takes the diffusion or the stiffness term alone, over dx. Leave out mass, "
            "Robin and all other terms."
        )
    given = (rtol, str(boundary) if isinstance(boundary, str) else None)
    require(comm, given == comm.bcast(given), "Give the same rtol and boundary on every rank.")
    cell = Cell(partition, boundary, bool(V.value_shape))

    groups = []
    fields: dict[int, NodalField] = {}
    for energies, states in LoadCases(a, submeshes, cell).solve(rtol):
        groups.append(energies)
        fields |= zip(energies.cases, [state.u for state in states], strict=True)
        data = states[0].local.a
        del states
    found = tensors_of(cell, groups)
    lower_bound = None
    if element_of(V).conserves_mass:
        if obstacle := obstacle_to_bound(data):
            warn(f"homogenize proves no lower bound, as {obstacle}.")
        else:
            lower_bound = found.least[0]
    in_order = [fields[case] for case in sorted(fields)]
    spaces = ResultSpaces(partition)
    return EffectiveTensor(
        found.values[0], found.errors[0], lower_bound, cell.kind, in_order, V, spaces
    )
