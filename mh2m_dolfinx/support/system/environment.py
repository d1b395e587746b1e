"""Refusing a DOLFINx or a PETSc that the package would misuse."""

# The PyPI build of DOLFINx finds its MPI library only after this import.
from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from petsc4py import PETSc


def check_environment(dolfinx_version: str, scalar_type: type) -> None:
    """The C loops call FFCx's kernels directly, and their signature changes between releases."""
    if dolfinx_version.split(".")[:2] != ["0", "11"]:
        raise ImportError(
            f"mh2m_dolfinx needs DOLFINx 0.11, but this is {dolfinx_version}. Do not replace it "
            "with pip. Get conda-forge's build in a new environment with: conda create -n mh2m "
            "-c conda-forge fenics-dolfinx=0.11 'libblas=*=*openblas' c-compiler pip. Then "
            "activate it, and install this package there."
        )
    if np.dtype(scalar_type) != np.float64:
        raise ImportError(
            f"mh2m_dolfinx needs PETSc with real double precision, but this one has "
            f"{np.dtype(scalar_type)}. In DOLFINx's Docker image, run: source dolfinx-real-mode. "
            "With conda, install 'petsc=*=real*'."
        )


def check_build_for(name: str) -> None:
    """Raise an ``ImportError`` if need be. Only ``LinearProblem`` works with any build of PETSc.

    Args:
        name: What is being imported.
    """
    scalar_type = np.float64 if name == "LinearProblem" else PETSc.ScalarType
    check_environment(dolfinx.__version__, scalar_type)
