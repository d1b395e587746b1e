"""Other methods on the same forms and submeshes, to compare MH²M with."""

from mh2m_dolfinx.baselines.conforming import FineProblem, MsFEMProblem
from mh2m_dolfinx.baselines.mhm import MHMProblem
from mh2m_dolfinx.support.system.environment import check_build_for

check_build_for("baselines")

__all__ = ["FineProblem", "MHMProblem", "MsFEMProblem"]
