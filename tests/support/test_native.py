"""The boundary between Python and C."""

import ctypes
import errno
import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import COMM, unit_mesh
from problems import boxes

from mh2m_dolfinx.support.native import bindings as native
from mh2m_dolfinx.support.native import build as native_build
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys


@pytest.mark.parallel
def test_a_failed_c_compile_is_raised_on_every_rank(monkeypatch, tmp_path):
    fine = unit_mesh("triangle", 4)
    if MPI.COMM_WORLD.rank == COMM.size - 1:
        monkeypatch.setattr(native, "_library", native._library.__wrapped__)
        monkeypatch.setenv("CC", "false")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="set CC"):
        boxes(fine)


def test_arguments_are_checked_by_name_and_type():
    sums = np.zeros(2)
    good = {
        "sums": sums,
        "values": np.array([1.0, 4.0]),
        "places": np.ones(2, np.int32),
        "count": 2,
    }
    native.library().scatter_add(**good)
    assert sums.tolist() == [0, 5]
    for bad in ({"values": np.ones(2, np.float32)}, {"values": np.ones(4)[::2]}, {"m": 2}):
        with pytest.raises(TypeError, match=r"must be a C-ordered array of double|takes"):
            native.library().scatter_add(**good | bad)
    with pytest.raises(TypeError, match="C-ordered"):
        native.addresses([np.ones(4)[::2]])
    with pytest.raises(TypeError, match="Sparse takes"):
        native.Struct("Sparse", {"num_rows": 0})


def test_machines_that_share_a_cache_never_share_code(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    paths = []
    for processor in ("sse2 avx2", "sse2", "sse2 avx2"):
        monkeypatch.setattr(native_build, "_processor", lambda flags=processor: flags)
        with native_build.built_source("a test", "key", lambda: "int one = 1;", []) as path:
            paths.append(path)
    assert paths[0] == paths[2] != paths[1]


def test_gather_and_numbering_agree_with_numpy():
    random = np.random.default_rng(0)
    indices = random.integers(5000, size=(3000, 3))
    for values in (random.random((5000, 3)), np.arange(5000) % 3 == 0, random.random((5000, 2, 5))):
        for chosen in (indices, indices.astype(np.int32), indices - 9, indices.T):
            assert np.array_equal(gather(values, chosen), values[chosen])
    with pytest.raises(IndexError):
        gather(values, indices + 9)
    keys = indices.astype(np.uint64) << np.uint64(40)
    distinct, numbers = number_keys(keys)
    assert np.array_equal(distinct[numbers], keys)
    assert distinct.tolist() == list(dict.fromkeys(keys.ravel().tolist()))


def seven():
    with native_build.built_source("a test", "seven", lambda: "int seven = 7;", []) as path:
        # A fresh name, or the loader would answer from memory.
        copy = shutil.copy(path, tempfile.mkdtemp())
    try:
        return ctypes.c_int.in_dll(ctypes.CDLL(copy), "seven").value
    finally:
        shutil.rmtree(Path(copy).parent)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:2000], lambda b: b[:999] + bytes(len(b) - 999)],
    ids=["empty", "truncated", "zeroed"],
)
def test_a_damaged_library_is_built_again(monkeypatch, tmp_path, damage):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    seven()
    (library,) = tmp_path.glob("*/*.so")
    damaged = damage(library.read_bytes())
    library.unlink()  # It is mapped into this process.
    library.write_bytes(damaged)
    assert seven() == 7
    monkeypatch.setattr(native_build, "_compile", None)
    assert seven() == 7


@pytest.mark.parametrize("fault", ["file", "full", "homeless"])
def test_an_unusable_cache_is_done_without(monkeypatch, tmp_path, fault):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", "" if fault == "homeless" else str(tmp_path))
    monkeypatch.setattr(os.path, "expanduser", str)
    if fault == "file":
        (tmp_path / "mh2m_dolfinx").touch()
    elif fault == "full":
        monkeypatch.setattr(os, "fsync", full)
    assert seven() == 7
    assert not list(tmp_path.rglob("*.so"))


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "true", os.devnull, "'cc"])
def test_a_useless_compiler_gives_one_line(monkeypatch, tmp_path, compiler):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(native_build.BuildError, match=r"\A.*\bCC\b.*\Z"):
        seven()
