"""Darcy flow through a medium read from a permeability file."""
