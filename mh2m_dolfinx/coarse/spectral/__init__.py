"""The coarse space of ``rtol``, from an eigenproblem on each coarse edge and face."""
