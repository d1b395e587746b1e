"""The solve from end to end. All public classes go through ``engine.py``."""
