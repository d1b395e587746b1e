"""Darcy flow through permeability data on a Cartesian grid."""

from mh2m_dolfinx.darcy.medium import Medium
from mh2m_dolfinx.darcy.readers import read_permeability

__all__ = ["Medium", "read_permeability"]
