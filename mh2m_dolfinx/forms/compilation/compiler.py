"""Compiling forms with FFCx, so that an interrupted compile harms no later run."""

import functools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit

from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.support.memo import Memo
from mh2m_dolfinx.support.native.build import BuildError
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.form_cache import advice_on_forms, usable_folder
from mh2m_dolfinx.support.system.locks import turn
from mh2m_dolfinx.support.system.threads import announced

_checked_once = functools.cache(usable_folder)


@dataclass(frozen=True)
class Compiler:
    """The user's options for FFCx and its JIT."""

    form_options: dict[str, Any] = field(default_factory=dict)
    jit_options: dict[str, Any] = field(default_factory=dict)
    # By signature. Finding a form in FFCx's cache takes longer than solving for a small source.
    _known: Memo[Any] = field(default_factory=Memo, init=False, compare=False)

    def __post_init__(self) -> None:
        if np.dtype(self.form_options.get("scalar_type", np.float64)) != np.float64:
            raise NotSupportedError(
                "scalar_type is complex or single precision. Leave it at float64."
            )
        # FFCx also reads options from files.
        options = ffcx.get_options(self.form_options)
        for name, needed in (("part", "full"), ("language", "C")):
            if options[name] != needed:
                raise NotSupportedError(f"The FFCx option {name} must be {needed!r}. Leave it out.")

    def compile(self, comm: MPI.Intracomm, form: ufl.Form) -> Any:
        """The result of ``fem.compile_form`` for a form of this signature. Collective.

        Rank 0 goes first. The others then find the form in the cache, unless they have their own.

        Args:
            comm: That of the mesh.
            form: A form that is not zero.
        """
        compiled = None
        for is_my_turn in (comm.rank == 0, comm.rank > 0):
            with shared_errors(comm):
                if is_my_turn:
                    compiled = self._known.get(form.signature(), lambda: self._compile_here(form))
        return compiled

    def _compile_here(self, form: ufl.Form) -> Any:
        try:
            with announced("Compiling a form"):
                return self._compile_in_turn(form)
        except (cffi.VerificationError, ImportError, OSError) as error:
            raise BuildError(advice_on_forms(error)) from None

    def _compile_in_turn(self, form: ufl.Form) -> Any:
        options = {**self.form_options, "scalar_type": np.float64}
        jit_options = jit.get_options(self.jit_options)
        folder = jit_options["cache_dir"] = _checked_once(jit_options["cache_dir"])

        with turn(folder / f"mh2m_{form.signature()[:32]}.lock") as was_cut:
            patience = {"timeout": 0} if was_cut else {}
            try:
                return fem.compile_form(MPI.COMM_SELF, form, options, jit_options | patience)
            except TimeoutError as error:
                # FFCx takes the source that an interrupted run left for a compile under way.
                if not _remove_source(error):
                    raise
                return fem.compile_form(MPI.COMM_SELF, form, options, jit_options)


def _remove_source(error: TimeoutError) -> bool:
    """Remove the unfinished C file that FFCx names in its error. Returns whether it did."""
    if (named := re.search(r"remove (.*\.c)\)", str(error))) is None:
        return False
    source = Path(named[1])
    if not source.with_suffix(".c.cached").exists():
        source.unlink(missing_ok=True)
    return True
