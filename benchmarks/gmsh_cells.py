"""Save Gmsh's mesh of the unit square or cube. Usage: gmsh_cells.py DIM SIZE FILE.npz"""

import sys

import gmsh
import numpy as np


def unit_box(dim, size):
    """The nodes (nodes, dim) and the simplices (cells, dim + 1)."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    shapes = gmsh.model.occ
    shapes.addRectangle(0, 0, 0, 1, 1) if dim == 2 else shapes.addBox(0, 0, 0, 1, 1, 1)
    shapes.synchronize()
    gmsh.model.mesh.generate(dim)
    tags, x, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElements(dim)[2][0].reshape(-1, dim + 1) - 1
    gmsh.finalize()
    return x.reshape(-1, 3)[np.argsort(tags), :dim], cells.astype(np.int64)


if __name__ == "__main__":
    dim, size, path = sys.argv[1:]
    x, cells = unit_box(int(dim), float(size))
    np.savez(path, x=x, cells=cells)
