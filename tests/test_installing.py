"""The scripts that choose, build and extend an environment, with stand-ins for conda and pip."""

import importlib.util
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

BUILDER = """
echo "$@" >"$HOME/arguments"
while [ "$1" != --prefix ]; do shift; done
echo "${0##*/}" | tee -a "$HOME/builds"
mkdir -p "$2/bin" "$2/etc/conda/activate.d"
ln -s "$HOME/succeed" "$2/bin/python3"
echo 'echo noise $UNSET; export HOOK=$CONDA_PREFIX' >"$2/etc/conda/activate.d/hook.sh"
[ ! -e "$HOME/interrupt" ]
"""


class Machine:
    """Has a checkout, a python3 without DOLFINx, and the shell's basic tools."""

    def __init__(self, home):
        self.home = home
        self.checkout = home / "checkout"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        shutil.copy(ROOT / "environment.yml", self.checkout)
        (home / "bin").mkdir()
        for tool in "bash cat dirname ln mkdir mktemp rm sed tail tee tr".split():
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        (home / "builds").touch()
        self.add("succeed", "exit 0").rename(home / "succeed")
        self.add("python3", "exit 1")

    def add(self, name, script=BUILDER):
        path = self.home / "bin" / name
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        return path

    def run(self, script="exit 0"):
        return subprocess.run(
            ["bash", self.checkout / "scripts" / "run.sh", "bash", "-c", script],
            env={"HOME": str(self.home), "PATH": str(self.home / "bin")},
            capture_output=True,
            text=True,
        )

    def builds(self):
        """All that have begun, after one more run."""
        assert self.run().returncode == 0
        return (self.home / "builds").read_text().split()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path.resolve())


def test_an_active_dolfinx_comes_first(machine):
    machine.add("micromamba")
    machine.add("python3", "exit 0")
    assert machine.builds() == []


@pytest.mark.parametrize("tools", ["micromamba mamba conda", "mamba conda", "conda"])
def test_the_first_tool_builds_once(machine, tools):
    for tool in tools.split():
        machine.add(tool)
    assert machine.builds() == machine.builds() == tools.split()[:1]
    arguments = (machine.home / "arguments").read_text()
    assert "--override-channels --channel conda-forge python>=3.12 " in arguments
    assert " libblas=*=*openblas " in arguments
    assert "pip:" not in arguments and "pynrrd" not in arguments


def test_a_failed_build_shows_the_reason(machine):
    machine.add("micromamba", "echo nothing provides petsc; exit 1")
    run = machine.run()
    assert run.returncode == 1
    assert "nothing provides petsc" in run.stderr


def test_without_any_tool_the_message_names_them(machine):
    run = machine.run()
    assert run.returncode == 1
    assert "micromamba, mamba, conda, or Python" in run.stderr


def test_the_environment_is_activated_and_the_output_is_the_commands_own(machine):
    machine.add("micromamba")
    run = machine.run("echo $HOOK; command -v python3; exit 7")
    prefix = machine.checkout / ".conda" / "env"
    assert run.stdout.split() == [str(prefix), str(prefix / "bin" / "python3")]
    assert run.returncode == 7


def test_an_interruption_a_change_and_a_move_each_rebuild(machine):
    machine.add("micromamba")
    (machine.home / "interrupt").touch()
    assert machine.run().returncode != 0
    (machine.home / "interrupt").unlink()
    assert len(machine.builds()) == 2
    with open(machine.checkout / "environment.yml", "a") as file:
        file.write("      - h5py\n")
    assert len(machine.builds()) == 3
    machine.checkout = machine.checkout.rename(machine.home / "moved")
    assert len(machine.builds()) == 4


def test_environment_yml_has_all_that_pyproject_asks_for():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    wanted = settings["project"]["dependencies"] + extras["test"] + extras["lint"]
    wanted += settings["build-system"]["requires"]
    text = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    assert {*wanted, "libblas=*=*openblas"} <= set(re.findall(r"^ +- (\S+)", text, re.MULTILINE))


@pytest.fixture
def installer(tmp_path):
    """As in a conda environment. `calls` has the arguments for pip, with files read."""
    spec = importlib.util.spec_from_file_location("script", ROOT / "scripts/install_checkout.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.CONDA_RECORDS, module.calls = tmp_path, []
    module.pip_install = lambda *words: module.calls.append(
        [Path(word).read_text().split() if os.path.isfile(word) else word for word in words]
    )
    return module


@pytest.mark.parametrize("wanted", ["adios2", "gmsh", "numpy>=99"])
def test_pip_replaces_nothing_of_condas(installer, wanted):
    installer.version = {"numpy": "2.0"}.get
    with pytest.raises(SystemExit, match="conda install"):
        installer.add(installer.unmet([wanted]))
    assert installer.calls == []


def test_pip_adds_to_conda_with_all_else_held(installer):
    installer.add(installer.unmet(["numpy", "an-absent-package"]))
    [[option, pins, *packages]] = installer.calls
    assert (option, packages) == ("--constraint", ["an-absent-package"])
    assert f"numpy=={installer.version('numpy')}" in pins


def test_a_package_that_only_conda_knows_counts(installer, tmp_path):
    (tmp_path / "only-conda-2.12.1-mpi_0.json").touch()
    missing = installer.unmet(["only-conda>=2.10", "only-conda>=3", "only"])
    assert list(map(str, missing)) == ["only-conda>=3", "only"]
