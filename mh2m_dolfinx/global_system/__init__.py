"""The system for the trace: its PETSc matrix and solver, and what a solve leaves."""
