"""MPI and thread utilities. Nothing here knows about finite elements."""
