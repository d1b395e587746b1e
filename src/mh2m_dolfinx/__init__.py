"""The Multiscale Hybrid-Hybrid-Mixed method for FEniCSx."""
