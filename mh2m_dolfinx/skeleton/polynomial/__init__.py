"""The paper's polynomial trace and flux spaces, and the constraint between them."""
