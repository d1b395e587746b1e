"""The effective permeability of a medium, and a range that holds its true value."""
