"""Other methods on the same forms and submeshes, to compare MH²M with."""

from mh2m_dolfinx.baselines.conforming import FineProblem, MsFEMProblem
from mh2m_dolfinx.baselines.mhm import MHMProblem
from mh2m_dolfinx.support.system import environment  # noqa: F401

__all__ = ["FineProblem", "MHMProblem", "MsFEMProblem"]
