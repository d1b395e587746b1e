"""Coarse elements on a grid of voxels, with no DOLFINx mesh of them."""
