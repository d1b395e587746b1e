"""Save Gmsh's mesh of the unit square or cube. Usage: gmsh_cells.py DIM SIZE FILE.npz [spheres]"""

import sys

import numpy as np

from mh2m_dolfinx.meshes.gmsh_session import scratch_model

RADIUS = 0.08


def sphere_centres(count=100):
    """Random ones, for spheres that touch neither each other nor the sides. They fill 21 %."""
    random = np.random.default_rng(0)
    centres = np.empty((0, 3))
    while len(centres) < count:
        centre = random.uniform(1.1 * RADIUS, 1 - 1.1 * RADIUS, 3)
        if np.linalg.norm(centres - centre, axis=1).min(initial=1) > 2.1 * RADIUS:
            centres = np.vstack([centres, centre])
    return centres


def unit_box(dim, size, has_spheres):
    """The nodes (nodes, dim) and the simplices (cells, dim + 1)."""
    with scratch_model({"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}) as gmsh:
        shapes = gmsh.model.occ
        shapes.addRectangle(0, 0, 0, 1, 1) if dim == 2 else shapes.addBox(0, 0, 0, 1, 1, 1)
        if has_spheres:
            shapes.fragment([(3, 1)], [(3, shapes.addSphere(*c, RADIUS)) for c in sphere_centres()])
        shapes.synchronize()
        gmsh.model.mesh.generate(dim)
        tags, x, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElements(dim)[2][0].reshape(-1, dim + 1) - 1
    return x.reshape(-1, 3)[np.argsort(tags), :dim], cells.astype(np.int64)


if __name__ == "__main__":
    dim, size, path, *spheres = sys.argv[1:]
    x, cells = unit_box(int(dim), float(size), bool(spheres))
    np.savez(path, x=x, cells=cells)
