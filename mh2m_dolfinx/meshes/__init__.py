"""Reference cells, and DOLFINx and Gmsh meshes. Nothing here knows of coarse elements."""
