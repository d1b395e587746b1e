"""Deflated CG on the fine skeleton, with its two-level preconditioner."""
