"""Coarse spaces for the trace. ``space.py`` has their interface."""
