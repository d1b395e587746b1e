"""Materials on a grid of boxes, and the files that hold them."""
