"""``python -m mh2m_dolfinx`` is the ``mh2m`` command."""

from mh2m_dolfinx.cli import main

raise SystemExit(main())
