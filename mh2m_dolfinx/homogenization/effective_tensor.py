"""The result of :func:`homogenize`, and how it prints."""

import itertools
from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.homogenization.load_cases import PAIRS
from mh2m_dolfinx.results.functions import averaged_function
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.attributes import FixedAttributes


class EffectiveTensor(FixedAttributes):
    """What :func:`homogenize` returns. Printing it shows the tensor and what follows from it.

    Args:
        tensor: See below. Only ``homogenize`` calls this constructor.
        error_bound: See below.
        lower_bound: See below.
        boundary: The name of the conditions.
        fields: The solution of each load case.
        V: The space of the form.
        spaces: The store of meshes and spaces for the fields.

    Attributes:
        tensor: The conductivity, or the stiffness as a Voigt matrix for engineering shear strains,
            in the order xx, yy, zz, yz, xz, xy, or in 2D xx, yy, xy.
        error_bound: For each entry, a bound on its distance to that of an exact solve on this mesh.
        lower_bound: With :func:`conservative_element`, a matrix below the exact tensor for these
            conditions, as a quadratic form. Otherwise ``None``.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import homogenize
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> result = homogenize(3 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        >>> print(result.fields()[0].x.array.max().round(6))  # u = x - 1/2
        0.5
    """

    _fixed_names = "boundary rtol upper_bound"
    _how_to_change = "Call homogenize() again."

    def __init__(
        self,
        tensor: Floats,
        error_bound: Floats,
        lower_bound: Floats | None,
        boundary: str,
        fields: list[NodalField],
        V: fem.FunctionSpace,
        spaces: ResultSpaces,
    ):
        self.tensor = tensor
        self.error_bound = error_bound
        self.lower_bound = lower_bound
        self._boundary = boundary
        self._fields = fields
        self._V = V
        self._spaces = spaces

    def fields(self) -> list[fem.Function]:
        """The solution u of each load case, in the order of the tensor's rows. Collective.

        Each has a unit mean gradient or strain E, and is E (x - centre) plus a fluctuation. With
        ``"neumann"`` it has a unit mean flux or stress instead. They lie on the fine mesh.
        """
        V = self._spaces.like(self._V)
        return [averaged_function(u, V, self._spaces, True) for u in self._fields]

    def __str__(self) -> str:
        is_solid = bool(self._V.value_shape)
        kind = "stiffness" if is_solid else "conductivity"
        noise = self.error_bound
        lines = [f"Effective {kind}, {with_conditions(self._boundary)}"]
        lines += table(self.tensor, noise, is_solid)
        lines.append(
            f"Each entry is within {noise.max():.1e} of that of an exact solve on this mesh."
        )
        if self.lower_bound is not None:
            lines += [
                "Proved lower bound for any finer mesh",
                *table(self.lower_bound, noise, False),
            ]
        return "\n".join(lines + derived(self.tensor, noise, is_solid))

    __repr__ = __str__


def with_conditions(boundary: str) -> str:
    """Such as "with Neumann conditions"."""
    return f"with {boundary if boundary in ('periodic', 'mixed') else boundary.title()} conditions"


def _names(size: int, is_solid: bool) -> list[str]:
    return (
        ["xyz"[i] + "xyz"[j] for i, j in PAIRS[size // 3 + 1]] if is_solid else list("xyz"[:size])
    )


def derived(tensor: Floats, noise: Floats, is_solid: bool) -> list[str]:
    """Lines with the principal values, and with the engineering moduli of a solid.

    Args:
        tensor: A conductivity, or a stiffness in Voigt's order.
        noise: The error of each entry. What is within it of zero counts as zero.
        is_solid: Which of the two it is.
    """
    tensor = np.where(np.abs(tensor) > noise, tensor, 0.0)
    dim = len(tensor) // 3 + 1 if is_solid else len(tensor)
    # Mandel's scaling gives a stiffness eigenvalues that no turn of the axes changes.
    scales = np.where(np.arange(len(tensor)) < dim, 1, 2**0.5)
    values = np.linalg.eigvalsh(tensor * np.outer(scales, scales))[::-1]
    lines = [f"Principal values: {_listed(values)}"]
    if is_solid and _is_definite(tensor, noise):
        lines += _moduli(np.linalg.inv(tensor), _names(len(tensor), True), dim)
    elif is_solid:
        lines.append("Some strain meets no stiffness, so there are no engineering moduli.")
    return lines


def _is_definite(tensor: Floats, noise: Floats) -> bool:
    """Despite the noise. Scaled to a unit diagonal, a soft direction counts like a stiff one."""
    if not (tensor.diagonal() > 0).all():
        return False
    scales = np.outer(tensor.diagonal(), tensor.diagonal()) ** -0.5
    return bool(np.linalg.eigvalsh(scales * tensor)[0] > 2 * len(tensor) * (scales * noise).max())


def table(tensor: Floats, noise: Floats, is_solid: bool) -> list[str]:
    """The lines of a tensor, for the arguments of :func:`derived`."""
    names = _names(len(tensor), is_solid)
    matrix = np.where(np.abs(tensor) > noise, tensor, 0.0)
    rows = (
        f"{name:>4}" + "".join(f"{entry:13.6g}" for entry in row)
        for name, row in zip(names, matrix, strict=True)
    )
    return [" " * 4 + "".join(f"{name:>13}" for name in names), *rows]


def _listed(values: Iterable[float], names: Iterable[str] = ()) -> str:
    labels = itertools.chain((f"{name} " for name in names), itertools.repeat(""))
    return ", ".join(
        f"{label}{value + 0.0:.6g}" for label, value in zip(labels, values, strict=False)
    )


def _moduli(compliance: Floats, names: list[str], dim: int) -> list[str]:
    """Under a stress along i alone, E_i = 1 / S_ii and ν_ij = -S_ij / S_ii."""
    moduli = 1 / np.diag(compliance)
    ratios = [-compliance[i, j] * moduli[i] for i, j in PAIRS[dim][dim:]]
    where = " in the plane" if dim == 2 else ""
    return [
        f"Young's moduli{where}: {_listed(moduli[:dim], 'xyz')}",
        f"Shear moduli{where}: {_listed(moduli[dim:], names[dim:])}",
        f"Poisson's ratios{where}: {_listed(ratios, names[dim:])}",
        f"Bulk modulus{where}: {1 / compliance[:dim, :dim].sum():.6g}",
    ]
