"""Check one thing about the running Python: exit with 0, or say what to do and exit with 1.

Any Python 3 may run this, so whatever could be missing is imported where it is used.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

COMPILER = {
    "apt-get": "gcc libc6-dev python3-dev",
    "dnf": "gcc python3-devel",
}


def install_command(packages):
    manager = "dnf" if shutil.which("dnf") else "apt-get"
    sudo = "sudo " if os.geteuid() else ""
    return f"{sudo}{manager} install {packages[manager]}"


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
    if sys.version_info < (3, 12):  # noqa: UP036
        sys.exit("Python 3.12 or newer is needed.")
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


CHECKS = {"compiler": check_compiler, "dolfinx": check_dolfinx}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        CHECKS[name]()
