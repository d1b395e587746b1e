"""The user's forms on the submeshes: assembly, batched factorisation and condensation."""
