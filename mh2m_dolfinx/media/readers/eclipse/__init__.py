"""Eclipse decks and GRDECL files on Cartesian grids.

``scanner`` turns ``lines`` into keywords and records, ``deck`` applies them to a ``grid``
in ``boxes``, ``corner_point`` finds its widths in COORD and ZCORN, and ``keywords`` lists what is
refused, warned about or skipped.
"""

from mh2m_dolfinx.media.readers.eclipse.deck import read_deck
from mh2m_dolfinx.media.readers.eclipse.scanner import is_deck

__all__ = ["is_deck", "read_deck"]
