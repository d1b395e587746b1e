"""Bounds on the error of CG and on round-off, and the distance between two solutions."""
