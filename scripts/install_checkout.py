"""Install this checkout, as editable, beside the running Python's DOLFINx, unless it is there.

Usage: install_checkout.py [EXTRA...]
"""

import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from importlib import metadata, util
from pathlib import Path

try:
    from packaging.requirements import Requirement
except ImportError:
    from pip._vendor.packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
CONDA_RECORDS = Path(sys.prefix) / "conda-meta"
# A venv may be a layer on top of conda's DOLFINx.
if any(Path(sys.base_prefix).glob("conda-meta/fenics-dolfinx-*.json")):
    CONDA_RECORDS = Path(sys.base_prefix) / "conda-meta"
# Their wheels bring second copies of libraries that conda's DOLFINx is linked to.
NEVER_FROM_PYPI = {"adios2", "gmsh"}


def version(name):
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        # Some conda packages, such as adios2, leave no record that pip can see.
        records = (path.stem.rsplit("-", 2) for path in CONDA_RECORDS.glob(f"{name}-*.json"))
        return next((number for package, number, _ in records if package == name), None)


def unmet(requirements):
    return [
        wanted
        for wanted in map(Requirement, requirements)
        if not (found := version(wanted.name))
        or not wanted.specifier.contains(found, prereleases=True)
    ]


def pip_install(*arguments):
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*command, "--root-user-action=ignore", *arguments]).returncode:
        sys.exit(
            "If pip may not write there, activate a layer on top and run this command again:\n"
            "    python3 -m venv --system-site-packages build/venv && . build/venv/bin/activate"
        )


def add(missing):
    """In a conda environment, pip may add packages but never replace one."""
    if not CONDA_RECORDS.is_dir():
        pip_install(*map(str, missing))
        return
    if any(wanted.name in NEVER_FROM_PYPI or version(wanted.name) for wanted in missing):
        sys.exit(
            "The active conda environment lacks packages that must not come from pip. Run:\n"
            f"    conda install -c conda-forge {shlex.join(map(str, missing))}\n"
            "Or deactivate it, and make builds an environment of its own."
        )
    names = {found.name for found in metadata.distributions()}
    with tempfile.NamedTemporaryFile("w") as pins:
        print(*(f"{name}=={version(name)}" for name in names), sep="\n", file=pins, flush=True)
        pip_install("--constraint", pins.name, *map(str, missing))


def is_installed():
    spec = util.find_spec("mh2m_dolfinx")
    is_ours = spec and spec.origin and Path(spec.origin).resolve().parent == ROOT / "mh2m_dolfinx"
    return is_ours and shutil.which("mh2m", path=sysconfig.get_path("scripts"))


def main(extras):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    project = settings["project"]
    optional = [wanted for extra in extras for wanted in project["optional-dependencies"][extra]]
    if missing := unmet(project["dependencies"] + optional):
        print(f"{sys.prefix} needs {', '.join(map(str, missing))}.", flush=True)
        add(missing)
    if not is_installed():
        print(f"Installing this checkout in {sys.prefix}.", flush=True)
        offline = [] if unmet(settings["build-system"]["requires"]) else ["--no-build-isolation"]
        pip_install("--no-deps", *offline, "--editable", str(ROOT))


if __name__ == "__main__":
    main(sys.argv[1:])
