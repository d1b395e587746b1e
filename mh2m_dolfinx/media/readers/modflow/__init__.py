"""MODFLOW arrays, alone or in a model of MODFLOW 6.

``package`` splits a file into ``blocks`` and arrays, whose numbers ``control``, ``values`` and
``fortran`` read. ``model`` finds the files of a model, ``grid`` reads its DIS file, and
``conductivity`` makes the medium.
"""

from mh2m_dolfinx.media.readers.modflow.conductivity import is_modflow, read_modflow

__all__ = ["is_modflow", "read_modflow"]
