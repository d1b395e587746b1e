"""The coarse space of ``Trace.adapted()``, from local problems on patches of elements."""
