"""Other methods on the same forms and submeshes, to compare MH²M with."""

from mpi4py import MPI as _MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

from mh2m_dolfinx.baselines.conforming import FineProblem, MsFEMProblem
from mh2m_dolfinx.baselines.mhm import MHMProblem

__all__ = ["FineProblem", "MHMProblem", "MsFEMProblem"]
