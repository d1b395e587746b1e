"""The coarse elements and their fine cells, in batches that share a topology."""
