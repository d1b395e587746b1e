"""The error of a solution that has no bound of its own."""
