"""An interrupted compile harms no later one, and a slow one is announced."""

import shutil
import sys
import time

from mpi4py import MPI

import ffcx.compiler
import pytest
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx import InputError
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.support.system.threads import announced


@pytest.mark.parametrize("by_us", [True, False], ids=["by us", "by plain DOLFINx"])
def test_compile_after_an_interrupted_one(by_us, tmp_path, monkeypatch):
    form = 1 * ufl.dx(mesh.create_unit_square(MPI.COMM_SELF, 1, 1))
    # After our own interruption there is no wait, so that timeout would end this test.
    options = {"cache_dir": tmp_path, "timeout": 10_000 if by_us else 1}
    compiler = Compiler(jit_options=options)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ffcx.compiler, "compile_ufl_objects", interrupt)
        compiler.compile(MPI.COMM_SELF, form) if by_us else fem.form(form, jit_options=options)
    assert len(list(tmp_path.glob("*.c"))) == 1
    assert compiler.compile(MPI.COMM_SELF, form).ufcx_form.rank == 0
    assert fem.assemble_scalar(fem.form(form, jit_options=options)) == pytest.approx(1)
    assert len(list(tmp_path.glob("*.c"))) == 1


def test_only_a_slow_compile_is_announced(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with announced("Compiling this"):
        pass
    with announced("Compiling that"):
        while not (said := capsys.readouterr().err):
            time.sleep(0.05)
    assert said.startswith("mh2m: Compiling that.")


def test_a_damaged_or_unusable_cache_is_no_obstacle(tmp_path):
    form = 1 * ufl.dx(mesh.create_unit_square(MPI.COMM_SELF, 1, 1))
    Compiler(jit_options={"cache_dir": tmp_path / "sound"}).compile(MPI.COMM_SELF, form)
    damaged = shutil.copytree(tmp_path / "sound", tmp_path / "damaged")
    (library,) = damaged.glob("*.so")
    library.write_bytes(library.read_bytes()[:2000])
    (tmp_path / "file").touch()
    for folder in (damaged, tmp_path / "file" / "cache"):
        compiled = Compiler(jit_options={"cache_dir": folder}).compile(MPI.COMM_SELF, form)
        assert compiled.ufcx_form.rank == 0


def test_a_missing_compiler_gets_one_line(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    form = 1 * ufl.dx(mesh.create_unit_square(MPI.COMM_SELF, 1, 1))
    with pytest.raises(InputError, match="Install a C compiler"):
        Compiler(jit_options={"cache_dir": tmp_path}).compile(MPI.COMM_SELF, form)
