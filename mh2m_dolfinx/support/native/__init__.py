"""Compiling and calling the package's C loops, and the few that serve all folders."""
