"""Dirichlet conditions: as the user gives them, where they hold, and their values."""
