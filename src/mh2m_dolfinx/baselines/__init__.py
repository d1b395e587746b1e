"""Other methods on the same forms and submeshes, to compare MH²M with."""

from mh2m_dolfinx import environment  # noqa: F401
from mh2m_dolfinx.baselines.conforming import FineProblem, MsFEMProblem
from mh2m_dolfinx.baselines.mhm import MHMProblem

__all__ = ["FineProblem", "MHMProblem", "MsFEMProblem"]
