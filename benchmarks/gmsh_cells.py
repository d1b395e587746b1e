"""Save Gmsh's mesh of the unit square or cube. Usage: gmsh_cells.py DIM SIZE FILE.npz"""

import sys

import numpy as np

from mh2m_dolfinx.meshes.gmsh_session import scratch_model


def unit_box(dim, size):
    """The nodes (nodes, dim) and the simplices (cells, dim + 1)."""
    with scratch_model({"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}) as gmsh:
        shapes = gmsh.model.occ
        shapes.addRectangle(0, 0, 0, 1, 1) if dim == 2 else shapes.addBox(0, 0, 0, 1, 1, 1)
        shapes.synchronize()
        gmsh.model.mesh.generate(dim)
        tags, x, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElements(dim)[2][0].reshape(-1, dim + 1) - 1
    return x.reshape(-1, 3)[np.argsort(tags), :dim], cells.astype(np.int64)


if __name__ == "__main__":
    dim, size, path = sys.argv[1:]
    x, cells = unit_box(int(dim), float(size))
    np.savez(path, x=x, cells=cells)
