"""GSLIB and SGeMS grids, also known as Geo-EAS files.

``header`` finds the shape and the names of the columns, ``columns`` tells what they hold,
``cells`` finds the cell of each line, and ``grid`` puts the values there.
"""

from mh2m_dolfinx.media.readers.gslib.grid import read_gslib
from mh2m_dolfinx.media.readers.gslib.header import is_gslib

__all__ = ["is_gslib", "read_gslib"]
