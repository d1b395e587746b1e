"""Traces built from the coefficient, error bounds, and solving to a tolerance.

Everything here works on the fine skeleton, from the elements' Schur complements alone.
"""
