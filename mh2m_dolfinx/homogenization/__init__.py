"""The effective conductivity or stiffness of a cell of material."""
