"""The user's UFL forms: checked, compiled once, and assembled on any submesh."""
