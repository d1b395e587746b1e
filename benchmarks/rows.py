"""The rows of the comparison at equal accuracy, posed as a user would pose them."""

import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from problems import COMM, oscillatory, reservoir, spe10, unit_mesh

from mh2m_dolfinx import (
    FineBC,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.grid import flow_grid
from mh2m_dolfinx.support.system.locks import turn

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mh2m_benchmarks"


@dataclass
class Posed:
    """Forms on a mesh that exists already. `solve` goes from there to a Solution."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    solve: Callable | None = None
    rtol: float | None = None


@dataclass
class Row:
    """`fine` gives the same problem on the fine mesh, if `ours` is posed on a coarse one."""

    title: str
    dim: int
    ours: Callable[[], Posed]
    fine: Callable[[], Posed] | None = None
    needs_spe10: bool = field(default=False, kw_only=True)


def gmsh_mesh(dim, size, *spheres):
    """The unit square or cube. Gmsh takes longer than any solver, so the cells are kept."""
    path = CACHE / f"gmsh_{dim}_{size}{''.join(spheres)}.npz"
    if COMM.rank == 0:
        # Both sides of a row get here at once.
        with turn(path.with_suffix(".lock")) as was_cut:
            if was_cut or not path.exists():
                # A process of its own keeps Gmsh out of the peak memory.
                script = Path(__file__).with_name("gmsh_cells.py")
                subprocess.run(
                    [sys.executable, script, str(dim), str(size), path, *spheres], check=True
                )
    COMM.barrier()
    with np.load(path) as stored:
        x, cells = (stored[name][: None if COMM.rank == 0 else 0] for name in ("x", "cells"))
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    return mesh.create_mesh(COMM, cells, ufl.Mesh(element), x)


def refined(domain, times):
    for _ in range(times):
        domain.topology.create_entities(1)
        domain = mesh.uniform_refine(domain)
    return domain


def plain(domain):
    return Posed(*oscillatory(domain)[:3])


def subdivided(coarse, n, trace):
    a, L, _, _ = oscillatory(coarse)
    coarse.topology.create_connectivity(1, 2)
    bcs = [FineBC(0.0, facets=mesh.exterior_facet_indices(coarse.topology))]

    def solve():
        return MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, n), trace=trace).solve()

    return Posed(a, L, bcs, solve)


def agglomerated(fine, labels, size, rtol):
    a, L, bcs, _ = oscillatory(fine)

    def solve():
        submeshes = agglomerate(fine, labels(fine, size))
        return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=rtol)

    return Posed(a, L, bcs, solve, rtol)


def darcy(medium, refine, rtol):
    """As the command solves it, with no mesh."""
    grid = flow_grid(medium, "y", refine, None)
    return Posed(None, None, [], lambda: Flow(COMM, grid).problem().solve(rtol=rtol), rtol)


ROWS = {
    "subdivide": Row(
        "2D, 1024², `subdivide`, `Trace(3, 2)`",
        2,
        lambda: subdivided(unit_mesh(2, 32), 32, Trace(3, 2)),
        lambda: plain(unit_mesh(2, 1024)),
    ),
    "boxes": Row(
        "The same by `box_labels`, rtol 0.01",
        2,
        lambda: agglomerated(unit_mesh(2, 1024), box_labels, 32, 0.01),
    ),
    "layer": Row(
        "SPE10 layer 36, refine 8, rtol 0.01",
        2,
        lambda: darcy(spe10().layer(36), 8, 0.01),
        lambda: reservoir(spe10().layer(36), 8),
        needs_spe10=True,
    ),
    "cube": Row(
        "3D, 96³, `box_labels`, rtol 0.05",
        3,
        lambda: agglomerated(unit_mesh(3, 96), box_labels, 12, 0.05),
    ),
    "spe10": Row(
        "All of SPE10, rtol 0.1",
        3,
        lambda: darcy(spe10(), 1, 0.1),
        lambda: reservoir(spe10(), 1),
        needs_spe10=True,
    ),
    "gmsh2": Row(
        "Gmsh 2D, `graph_labels`, rtol 0.01",
        2,
        lambda: agglomerated(gmsh_mesh(2, 0.0014), graph_labels, 2000, 0.01),
    ),
    "gmsh3": Row(
        "Gmsh 3D, `graph_labels`, rtol 0.05",
        3,
        lambda: agglomerated(gmsh_mesh(3, 0.0178), graph_labels, 4000, 0.05),
    ),
    "gmsh_subdivide": Row(
        "A coarse Gmsh mesh, `subdivide`, `Trace(3, 2)`",
        2,
        lambda: subdivided(gmsh_mesh(2, 0.034), 32, Trace(3, 2)),
        lambda: plain(refined(gmsh_mesh(2, 0.034), 5)),
    ),
    "small": Row(
        "A small problem: 2D, 32², rtol 0.01",
        2,
        lambda: agglomerated(unit_mesh(2, 32), box_labels, 2, 0.01),
    ),
}
