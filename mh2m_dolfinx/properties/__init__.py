"""The effective properties of images and grids, and ranges that hold their true values."""
