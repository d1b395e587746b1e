"""MODFLOW arrays, alone or in the NPF file of MODFLOW 6.

``control`` parses the line above an array, ``values`` and ``fortran`` read its numbers, and
``package`` puts the arrays of a file together.
"""

from mh2m_dolfinx.darcy.readers.modflow.package import is_modflow, read_modflow

__all__ = ["is_modflow", "read_modflow"]
