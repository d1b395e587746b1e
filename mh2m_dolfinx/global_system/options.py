"""PETSc options: the package's defaults, and the user's."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

_COARSE = "coarse_"


def multigrid_options(threshold: float, block_size: int = 1) -> dict[str, Any]:
    """The options for CG with BoomerAMG where PETSc has hypre, and else with GAMG.

    Args:
        threshold: GAMG's threshold for dropping weak edges. BoomerAMG keeps its default.
        block_size: The components of u. A vector gets GAMG, which can take the rigid motions.
    """
    options: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 2000}
    if PETSc.Sys.hasExternalPackage("hypre") and block_size == 1:
        return options | {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
    return options | {
        "pc_type": "gamg",
        "pc_gamg_threshold": threshold,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_reuse_interpolation": False,
        "pc_gamg_coarse_eq_limit": 800,
        # The default is an absolute size, which would make the answer depend on the units.
        "mg_coarse_sub_pc_factor_zeropivot": 0.0,
    }


def multigrid_for_modes(block_size: int = 1) -> dict[str, Any]:
    """Multigrid options for modes that follow the coefficient, whose rows are long and uneven."""
    options = multigrid_options(0.02, block_size)
    if options["pc_type"] == "hypre":
        boomeramg = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
        boomeramg["strong_threshold"] = 0.5
        return options | {f"pc_hypre_boomeramg_{key}": value for key, value in boomeramg.items()}
    # Without aggressive coarsening, the coarse levels fill in.
    smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
    options["pc_gamg_aggressive_coarsening"] = 1
    return options | {f"mg_levels_{key}": value for key, value in smoother.items()}


def has_parallel_factorisation() -> bool:
    """Whether PETSc was built with MUMPS."""
    return PETSc.Sys.hasExternalPackage("mumps")


def direct_options(comm: MPI.Intracomm, kind: str = "cholesky") -> dict[str, Any]:
    """The options for a factorisation by MUMPS. Without MUMPS, each rank factors a whole copy.

    Args:
        comm: The matrix's communicator.
        kind: ``"cholesky"`` or ``"lu"``.
    """
    options: dict[str, Any] = {"ksp_type": "preonly"}
    factorisation = {"pc_type": kind, "pc_factor_zeropivot": 0.0}
    if has_parallel_factorisation():
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
        return options | factorisation | mumps
    factorisation["pc_factor_mat_ordering_type"] = "nd"
    if comm.size == 1:
        return options | factorisation
    copies = {f"redundant_{key}": value for key, value in factorisation.items()}
    return options | {"pc_type": "redundant"} | copies


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc options, which go on top of the defaults."""

    options: dict[str, Any] = field(default_factory=dict)
    prefix: str = "mh2m_"

    @classmethod
    def given(cls, options: dict[str, Any] | None, prefix: str | None) -> "SolverOptions":
        """The options as a user passes them to a problem.

        Args:
            options: ``petsc_options``. A name may start with a dash.
            prefix: ``petsc_options_prefix``, or ``None`` for the default.
        """
        plain = {key.removeprefix("-"): value for key, value in (options or {}).items()}
        return cls(plain, prefix or "mh2m_")

    def has_any(self) -> bool:
        """Whether the user has set an option on this rank, here or in PETSc's database."""
        in_database = any(key.startswith(self.prefix) for key in PETSc.Options().getAll())
        return bool(self.options) or in_database

    def get(self, key: str) -> Any:
        """The user's value, from here or else from PETSc's database; ``None`` if there is none.

        Args:
            key: The option's name, without the prefix.
        """
        return self.options.get(key, PETSc.Options(self.prefix).getString(key, "") or None)

    def of_trace_system(self) -> "SolverOptions":
        """All options but those for the coarse level of ``rtol``."""
        own = {key: value for key, value in self.options.items() if not key.startswith(_COARSE)}
        return SolverOptions(own, self.prefix)

    def only_coarse(self) -> "SolverOptions":
        """The options for the coarse level alone, under their full names."""
        own = {key: value for key, value in self.options.items() if key.startswith(_COARSE)}
        return SolverOptions(own, self.prefix)

    def of_coarse_level(self) -> "SolverOptions":
        """The options that start with ``coarse_``, which moves from their names to the prefix."""
        own = {k.removeprefix(_COARSE): v for k, v in self.options.items() if k.startswith(_COARSE)}
        return SolverOptions(own, self.prefix + _COARSE)
