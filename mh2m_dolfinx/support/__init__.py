"""Arrays, memory, safe output, MPI, threads and the C library. None of it knows finite elements."""
