"""Factoring the whole skeleton's matrix, once it has served so many solves that this pays.

The rule is that of ski rental: buy once the rent paid equals the price. So no job takes much more
than twice as long as with the better choice. Work is counted in entries of the local factors that a
product reads, and never by the clock, so that runs repeat.
"""

import math

import numpy as np
from scipy import sparse

from mh2m_dolfinx.coarse.modes import Modes
from mh2m_dolfinx.coarse.subspace import Subspace
from mh2m_dolfinx.condensation.implicit import ImplicitSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.linear_solver import WHOLE_SKELETON, LinearSolver
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.support.parallel.collective import any_rank
from mh2m_dolfinx.support.system.memory import available_memory, process_headroom
from mh2m_dolfinx.support.system.timing import step

# For nested dissection with a first separator of s dofs, the factor has about _FILL s² entries. It
# takes about _FLOPS s³ operations, of which _PACE take as long as one entry does in a product.
_FILL = {2: 15, 3: 7}
_FLOPS = {2: 10, 3: 5}
_PACE = 15
# Assembling the skeleton's matrix, and what any set-up costs.
_LEAST_STEPS = 16


def direct_solve_repays(schur: SchurComplement[ImplicitSolver], steps: int, solves: int) -> bool:
    """Whether to factor the skeleton's matrix now. Collective.

    Args:
        schur: The global operator S.
        steps: The iterations of all solves with it so far.
        solves: The number of those solves.
    """
    skeleton = schur.skeleton
    dim = skeleton.partition.dim
    if not schur.local.keeps_factors:
        return False
    if steps < _LEAST_STEPS or schur.index.size_global > WHOLE_SKELETON[dim].reused:
        return False
    nodes = schur.comm.allreduce(sum(len(c.batch) * c.layout.num_nodes for c in skeleton.couplings))
    separator = skeleton.block_size * math.pow(nodes, 1 - 1 / dim)
    product = schur.comm.allreduce(schur.local.num_entries)
    fill = _FILL[dim] * separator**2
    price = _LEAST_STEPS + _FLOPS[dim] * separator**3 / _PACE / product
    saved = steps - solves * (1 + 2 * fill / product)
    return saved > price and not any_rank(
        schur.comm, 32 * fill > min(available_memory(), process_headroom())
    )


def factored_skeleton(schur: SchurComplement, grounding: Grounding) -> Subspace | None:
    """The space of all traces, with a direct solver; ``None`` if that fails. Collective.

    Args:
        schur: The global operator S.
        grounding: Gives the diagonal shifts, if S is singular.
    """
    free = np.flatnonzero(schur.skeleton.free)
    identity = sparse.eye_array(schur.index.size, format="csr")[:, free]
    limits = WHOLE_SKELETON[schur.skeleton.partition.dim]
    unused = {"ksp_type": "preonly", "pc_type": "none"}
    solver = LinearSolver(schur.comm, unused, SolverOptions(prefix="mh2m_skeleton_"), limits)
    with step("coarse system"):
        whole = Subspace(schur, Modes(identity, schur.index.keys[free]), grounding.shifts, solver)
    return whole if solver.is_direct else None
