"""The three-field Multiscale Hybrid-Hybrid-Mixed method (MH²M) for FEniCSx."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from mh2m_dolfinx.errors import ConvergenceError, InputError

if importlib.util.find_spec("dolfinx") is None:
    raise ImportError(
        "mh2m_dolfinx needs DOLFINx 0.11, which is not installed. Get conda-forge's build with: "
        "conda create -n mh2m -c conda-forge fenics-dolfinx=0.11 'libblas=*=*openblas' c-compiler "
        "pip. Then activate it, and install this package there without the third-party [solver] "
        "extra, which breaks a conda environment."
    )

if TYPE_CHECKING:
    from mh2m_dolfinx.elements.conservative import conservative_element
    from mh2m_dolfinx.estimates.estimate import ErrorEstimate
    from mh2m_dolfinx.forms.data.fine_field import FineField
    from mh2m_dolfinx.homogenization.effective_tensor import EffectiveTensor
    from mh2m_dolfinx.homogenization.homogenize import homogenize
    from mh2m_dolfinx.linear_problem import LinearProblem
    from mh2m_dolfinx.media.readers.images import read_image
    from mh2m_dolfinx.meshes.gmsh_file import read_gmsh
    from mh2m_dolfinx.preconditioner import Preconditioner
    from mh2m_dolfinx.problem import MultiscaleProblem
    from mh2m_dolfinx.properties.homogenize_image import homogenize_image
    from mh2m_dolfinx.properties.image_properties import ImageProperties
    from mh2m_dolfinx.properties.upscale import UpscaledGrid, upscale
    from mh2m_dolfinx.skeleton.conditions.given import FineBC
    from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC
    from mh2m_dolfinx.skeleton.spaces import Flux, Trace
    from mh2m_dolfinx.solution import Solution
    from mh2m_dolfinx.submeshes.agglomerated.agglomerate import agglomerate
    from mh2m_dolfinx.submeshes.agglomerated.labels import box_labels, graph_labels
    from mh2m_dolfinx.submeshes.refined.remesh import remesh
    from mh2m_dolfinx.submeshes.refined.subdivide import subdivide
    from mh2m_dolfinx.submeshes.submeshes import Submeshes

# Loaded on first use, so that `mh2m --help` need not start MPI and PETSc.
_MODULES = {
    "EffectiveTensor": "homogenization.effective_tensor",
    "ErrorEstimate": "estimates.estimate",
    "FineBC": "skeleton.conditions.given",
    "FineField": "forms.data.fine_field",
    "Flux": "skeleton.spaces",
    "ImageProperties": "properties.image_properties",
    "LinearProblem": "linear_problem",
    "MultiscaleProblem": "problem",
    "PeriodicBC": "skeleton.conditions.periodic",
    "Preconditioner": "preconditioner",
    "Solution": "solution",
    "Submeshes": "submeshes.submeshes",
    "Trace": "skeleton.spaces",
    "UpscaledGrid": "properties.upscale",
    "agglomerate": "submeshes.agglomerated.agglomerate",
    "box_labels": "submeshes.agglomerated.labels",
    "conservative_element": "elements.conservative",
    "graph_labels": "submeshes.agglomerated.labels",
    "homogenize": "homogenization.homogenize",
    "homogenize_image": "properties.homogenize_image",
    "read_gmsh": "meshes.gmsh_file",
    "read_image": "media.readers.images",
    "remesh": "submeshes.refined.remesh",
    "subdivide": "submeshes.refined.subdivide",
    "upscale": "properties.upscale",
}
__all__ = [
    "ConvergenceError",
    "EffectiveTensor",
    "ErrorEstimate",
    "FineBC",
    "FineField",
    "Flux",
    "ImageProperties",
    "InputError",
    "LinearProblem",
    "MultiscaleProblem",
    "PeriodicBC",
    "Preconditioner",
    "Solution",
    "Submeshes",
    "Trace",
    "UpscaledGrid",
    "agglomerate",
    "box_labels",
    "conservative_element",
    "graph_labels",
    "homogenize",
    "homogenize_image",
    "read_gmsh",
    "read_image",
    "remesh",
    "subdivide",
    "upscale",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module(f"{__name__}.support.system.environment").check_build_for(name)
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
