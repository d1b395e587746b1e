"""Coarse elements that are the cells of the user's coarse mesh."""
