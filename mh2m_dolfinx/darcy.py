"""Permeability data on a Cartesian grid: the public names of ``media/``."""

from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.media.readers import read_permeability

__all__ = ["Medium", "read_permeability"]
