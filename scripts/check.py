"""Check one thing about the running Python: exit with 0, or say what to do and exit with 1.

Any Python 3 may run this, so whatever could be missing is imported where it is used.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

COMPILER = {
    "apt-get": "gcc libc6-dev python3-dev",
    "dnf": "gcc python3-devel",
}
GMSH_LIBRARIES = {
    "apt-get": "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1",
    "dnf": "mesa-libGLU mesa-libGL libXcursor libXft libXinerama libgomp",
}


def install_command(packages):
    manager = "dnf" if shutil.which("dnf") else "apt-get"
    sudo = "sudo " if os.geteuid() else ""
    return f"{sudo}{manager} install {packages[manager]}"


def check_python():
    if sys.version_info < (3, 12):  # noqa: UP036
        sys.exit("Python 3.12 or newer is needed.")


def check_platform():
    libc, version = platform.libc_ver()
    recent = libc == "glibc" and [int(n) for n in version.split(".")[:2]] >= [2, 34]
    if not recent or platform.machine() != "x86_64":
        sys.exit(
            "The DOLFINx wheel needs Linux x86-64 with glibc 2.34 or newer.\n"
            "On this machine, use conda or Docker: see docs/install.md."
        )


def check_compiler():
    """FFCx builds extension modules with Python's compiler; the package itself uses `cc`."""
    if (Path(sys.prefix) / "conda-meta").is_dir():
        command = "conda install -c conda-forge c-compiler"
    else:
        command = install_command(COMPILER)
    chosen = os.environ.get("CC")
    for compiler in [chosen] if chosen else ["cc", sysconfig.get_config_var("CC") or "cc"]:
        if not shutil.which(shlex.split(compiler)[0]):
            sys.exit(f"The C compiler `{compiler}` is missing. Install it with:\n    {command}")
    result = subprocess.run(
        [*shlex.split(compiler), "-E", "-I", sysconfig.get_path("include"), "-"],
        input="#include <Python.h>\n",
        capture_output=True,
        text=True,
    )
    if result.returncode:
        sys.exit(
            f"{result.stderr}`{compiler}` cannot compile against Python.h. "
            f"Install the headers with:\n    {command}"
        )


def check_dolfinx():
    check_python()
    try:
        from mpi4py import MPI  # noqa: F401, I001  (loads libmpi for DOLFINx)
        import dolfinx.fem.petsc
        import numpy as np
    except (ImportError, RuntimeError) as error:
        sys.exit(f"DOLFINx cannot be imported: {error}")
    if not dolfinx.__version__.startswith("0.11.") or dolfinx.default_scalar_type != np.float64:
        sys.exit(
            f"DOLFINx 0.11 with float64 scalars is needed, but {dolfinx.__file__} is "
            f"{dolfinx.__version__} with {np.dtype(dolfinx.default_scalar_type)}. "
            "Is it on PYTHONPATH?"
        )


def check_package():
    """This checkout is installed, with all that pyproject.toml asks for besides DOLFINx."""
    import tomllib
    from importlib import metadata, util

    from packaging.requirements import Requirement

    spec = util.find_spec("mh2m_dolfinx")
    ours = spec and spec.origin and Path(spec.origin).resolve().parent == ROOT / "mh2m_dolfinx"
    if not ours or not shutil.which("mh2m", path=sysconfig.get_path("scripts")):
        sys.exit(f"{ROOT} is not installed in this environment.")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    for wanted in map(Requirement, project["dependencies"] + extras["test"] + extras["lint"]):
        if wanted.marker and not wanted.marker.evaluate():
            continue
        found = next(iter(metadata.distributions(name=wanted.name)), None)
        if not found or not wanted.specifier.contains(found.version, prereleases=True):
            sys.exit(f"{wanted} is not installed.")


def check_gmsh():
    try:
        import gmsh  # noqa: F401
    except ImportError:
        sys.exit(
            "Gmsh, which only remeshing needs, is missing. Install it with:\n"
            "    python3 -m pip install gmsh"
        )
    except OSError as error:
        sys.exit(
            f"Gmsh, which only remeshing needs, lacks a system library: {error}\n"
            f"Install it with:\n    {install_command(GMSH_LIBRARIES)}"
        )


CHECKS = {
    "python": check_python,
    "platform": check_platform,
    "compiler": check_compiler,
    "dolfinx": check_dolfinx,
    "package": check_package,
    "gmsh": check_gmsh,
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        CHECKS[name]()
