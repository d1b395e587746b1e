"""The public surface of release 0.1.0. Later releases may add to it, but never take from it."""

import inspect
import json
from operator import attrgetter

from mpi4py import MPI

import numpy as np
import pytest
from helpers import dirichlet, forms, unit_mesh

import mh2m_dolfinx
import mh2m_dolfinx.baselines
import mh2m_dolfinx.darcy
from mh2m_dolfinx.cli import main


def problem_signature(
    a,
    L,
    *,
    bcs=None,
    submeshes,
    trace=None,
    flux=None,
    point_sources=(),
    low_memory=False,
    petsc_options=None,
    petsc_options_prefix=None,
    form_compiler_options=None,
    jit_options=None,
): ...


SIGNATURES = {
    "ConvergenceError": lambda message, solution=None: ...,
    "ErrorEstimate": lambda relative, absolute, by_element: ...,
    "FineBC": lambda values, dofs: ...,
    "FineField": lambda submeshes, values, *, degree=None: ...,
    "FineField.assign": lambda self, values: ...,
    "Flux": lambda degree=None, segments=None: ...,
    "Flux.exact": lambda: ...,
    "MultiscaleProblem": problem_signature,
    "MultiscaleProblem.solve": lambda self, *, rtol=None: ...,
    "MultiscaleProblem.solve_many": lambda self, sources, *, rtol=None: ...,
    "Solution.along_line": lambda self, start, end, n=200: ...,
    "Solution.balance": lambda self: ...,
    "Solution.error": lambda self, reference, norm="energy", *, relative=True: ...,
    "Solution.estimate": lambda self: ...,
    "Solution.eval": lambda self, points: ...,
    "Solution.flow": lambda self, facets, tag=None: ...,
    "Solution.nodal_coordinates": lambda self: ...,
    "Solution.nodal_values": lambda self: ...,
    "Solution.to_function": lambda self, V=None: ...,
    "Solution.write": lambda self, path: ...,
    "Submeshes.__getitem__": lambda self, index: ...,
    "Submeshes.__len__": lambda self: ...,
    "Trace": lambda degree=None, segments=None: ...,
    "Trace.adapted": lambda *, threshold=None, modes=None: ...,
    "agglomerate": lambda fine, labels: ...,
    "baselines.FineProblem": lambda a, L, **options: ...,
    "baselines.MHMProblem": lambda a, L, *, flux=None, **options: ...,
    "baselines.MsFEMProblem": lambda a, L, *, bubbles=False, **options: ...,
    "box_labels": lambda fine, boxes: ...,
    "darcy.Medium": lambda permeability, spacing=1.0: ...,
    "darcy.Medium.layer": lambda self, n: ...,
    "darcy.read_permeability": lambda path, *, shape=None, spacing=None: ...,
    "graph_labels": lambda fine, cells_per_element: ...,
    "read_gmsh": lambda path, comm=MPI.COMM_WORLD: ...,
    "remesh": lambda coarse, size: ...,
    "subdivide": lambda coarse, n: ...,
}
JSON_KEYS = {
    "effective_permeability": float,
    "estimated_error": float,
    "global_dofs": int,
    "fine_dofs": int,
    "seconds": float,
    "shape": list,
    "direction": str,
    "dropped_pockets": int,
    "dropped_cells": int,
    "energy_error": float,
    "reference": dict,
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_call_of_that_release_still_binds(name):
    released = inspect.signature(SIGNATURES[name]).parameters
    present = inspect.signature(attrgetter(name)(mh2m_dolfinx)).parameters
    for position, old in enumerate(released.values()):
        new = present[old.name]
        assert new.kind == old.kind
        assert old.default is old.empty or new.default == old.default
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(present)[position] == old.name
    assert [
        p.name for p in present.values() if p.name not in released and p.default is p.empty
    ] == []


def test_attributes_and_exceptions():
    V, a, L = forms(coarse := unit_mesh("triangle", 2))
    submeshes = mh2m_dolfinx.subdivide(coarse, 4)
    problem = mh2m_dolfinx.MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes)
    solution = problem.solve(rtol=0.1)
    attributes = [
        (submeshes, "mesh"),
        (problem, "A solver num_global_dofs"),
        (solution, "u velocity trace flux num_global_dofs iterations error_bound"),
        (solution.estimate(), "relative absolute by_element"),
        (mh2m_dolfinx.Trace(), "degree segments"),
        (mh2m_dolfinx.Flux(), "degree segments"),
        (mh2m_dolfinx.darcy.Medium(np.ones((2, 2))), "permeability spacing shape"),
        (mh2m_dolfinx.ConvergenceError(""), "solution"),
    ]
    assert [n for item, names in attributes for n in names.split() if not hasattr(item, n)] == []
    assert issubclass(mh2m_dolfinx.InputError, ValueError)
    assert issubclass(mh2m_dolfinx.ConvergenceError, RuntimeError)


@pytest.mark.parametrize("accuracy", ["--rtol 0.1", "--segments 1"])
def test_flags_and_json_keys(accuracy, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    np.savetxt("k.txt", np.ones(32))
    flags = "--shape 4x4x2 --spacing 1x2x3 --layer 1 --refine 2 --block 2x2 --direction x"
    assert main(f"darcy k.txt {flags} {accuracy} --compare --json -o out".split()) == 0
    report = json.loads(capfd.readouterr().out)
    assert {key: type(report[key]) for key in JSON_KEYS} == JSON_KEYS
    assert report["reference"].keys() >= {"effective_permeability", "seconds"}
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written >= {"result.json", "solution.png", "solution.bp"}
