from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.
