"""Coarse elements that are sets of cells of the user's fine mesh."""
