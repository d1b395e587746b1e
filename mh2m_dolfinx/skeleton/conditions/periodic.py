"""Periodic conditions: which points of the boundary are one."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mh2m_dolfinx.errors import InputError, format_point
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.locate import is_in_mesh
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Bools, Floats, Keys, flatten, unflatten
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.masks import filled
from mh2m_dolfinx.support.parallel.collective import first_index

# Points are the same if they are closer than this share of the boundary's shortest edge.
_TOLERANCE = 1e-4


class PeriodicBC(FixedAttributes):
    """An entry of ``bcs`` that makes u periodic:  u(x + T) = u(x)  for some translations T.

    It joins the nodes of the boundary that the translations take to each other, at edges and
    corners too. Boundary that gets no partner, such as the wall of a channel, keeps its own
    conditions.

    Args:
        periods: The translations, such as ``[(2.0, 0.0)]``. By default they are the sides of the
            mesh's bounding box.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import LinearProblem, PeriodicBC
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = 4 * ufl.pi**2 * ufl.sin(2 * ufl.pi * x[0]) * v * ufl.dx
        >>> problem = LinearProblem(a, L, bcs=[PeriodicBC()])
        >>> print(problem.solve().x.array.max().round(2))  # u = sin(2 π x)
        1.0
    """

    _fixed_names = "periods"
    _how_to_change = "Build a new PeriodicBC."

    def __init__(self, periods: npt.ArrayLike | None = None):
        self._periods: Floats | None = None
        if periods is None:
            return
        try:
            given = filled(periods, np.nan)
        except (TypeError, ValueError):
            given = np.empty(0)
        is_table = given.ndim == 2 and len(given) > 0 and given.shape[1] in (2, 3)
        if not (is_table and np.isfinite(given).all() and given.any(axis=1).all()):
            raise InputError(
                "periods must be a list of translations that are not zero, such as [(2.0, 0.0)]."
            )
        self._periods = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def periods_of(bc: PeriodicBC, partition: Partition) -> Floats:
    """The translations of a condition, of shape ``(period, 3)``.

    Args:
        bc: The condition.
        partition: The coarse elements, whose bounding box gives the default.
    """
    low, high = partition.bounding_box
    if bc._periods is None:
        return np.pad(np.diag(high - low), ((0, 0), (0, 3 - partition.dim)))
    if bc._periods[:, partition.dim :].any():
        raise InputError("The mesh is 2D, so each period of a PeriodicBC has two coordinates.")
    return bc._periods


class Periodicity:
    """The sides of the mesh that some translations join. All methods are collective.

    All ranks hold the points of those sides.

    Args:
        partition: The coarse elements.
        periods: The translations, of shape ``(period, 3)``.

    Raises:
        InputError: Two sides have different facets, or a period joins nothing.
    """

    def __init__(self, partition: Partition, periods: Floats):
        comm = partition.comm
        if len({each.tobytes() for each in comm.allgather(periods)}) > 1:
            raise InputError("Give PeriodicBC the same periods on every rank.")
        if not partition.is_conforming:
            raise InputError(
                "PeriodicBC needs submeshes that match. Use subdivide() or agglomerate()."
            )
        self._partition = partition
        touching = [batch[batch.exterior.any(axis=1)] for batch in partition.batches]
        touching = [batch for batch in touching if len(batch)]
        own = [(b.boundary_corners()[b.exterior], outward_normals(b)[b.exterior]) for b in touching]
        corners, normals = map(
            np.concatenate, zip(*itertools.chain(*comm.allgather(own)), strict=True)
        )
        edges = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2)
        self._tolerance = _TOLERANCE * edges.min()
        self._translations = _neighbouring_cells(periods, self._tolerance)

        is_joined = self._match(corners, normals, periods)
        count = sum(len(facets) for facets, _ in own)
        own_flags = is_joined[first_index(comm, count) :][:count]
        self._sides = [np.zeros_like(batch.exterior) for batch in partition.batches]
        for batch in touching:
            rows, facets = np.nonzero(batch.exterior)
            self._sides[batch.number][batch.rows[rows], facets] = own_flags[: len(rows)]
            own_flags = own_flags[len(rows) :]

    def _match(self, corners: Floats, normals: Floats, periods: Floats) -> Bools:
        """Which of all boundary facets have a partner."""
        partition = self._partition
        centres = corners.mean(axis=1)
        outlines = np.hstack([centres, corners.std(axis=1)])
        tree = KDTree(outlines)
        outward = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        is_joined = np.zeros(len(corners), bool)
        for T in np.vstack([self._translations, -self._translations]):
            near = np.flatnonzero(self._is_in_box(centres + T))
            moved = outlines[near] + np.append(T, np.zeros(3))
            is_found = tree.query(moved, distance_upper_bound=self._tolerance)[0] < np.inf
            is_joined[near[is_found]] = True
            # A facet may face a hole. If it faces the mesh, the two sides differ.
            lone = near[~is_found]
            beyond = (centres[lone] + T + 10 * self._tolerance * outward[lone])[:, : partition.dim]
            if len(lone) and (faces_mesh := is_in_mesh(partition, beyond)).any():
                raise self._mismatch(centres[lone[faces_mesh.argmax()]], T)
            is_given = (np.abs(periods - T) <= self._tolerance).all(axis=1).any()
            if is_given and not is_found.any():
                raise InputError(
                    f"The period {format_point(T, partition.dim)} takes no boundary facet to "
                    "another. If the mesh is no box, give PeriodicBC the translations between its "
                    "sides."
                )
        return is_joined

    def _mismatch(self, centre: Floats, T: Floats) -> InputError:
        dim = self._partition.dim
        here, there, period = (format_point(x, dim) for x in (centre, centre + T, T))
        return InputError(
            f"The mesh is not periodic: the period {period} takes the boundary facet at {here} to "
            f"{there}, where the mesh has no such facet. Check the periods. In Gmsh, call "
            f"gmsh.model.mesh.setPeriodic({dim - 1}, [target], [source], translation) for each "
            f"pair of {'curves' if dim == 2 else 'surfaces'} before meshing."
        )

    def _is_in_box(self, x: Floats) -> Bools:
        low, high = self._partition.bounding_box
        inside = x[:, : len(low)]
        return ((low - self._tolerance <= inside) & (inside <= high + self._tolerance)).all(axis=1)

    def sides(self, batch: Batch) -> Bools:
        """Which boundary facets have a partner, as ``(element, facet)``. Not collective.

        Args:
            batch: A batch of the partition, or a slice of one.
        """
        return self._sides[batch.number][batch.rows]

    def joined(self, keys: list[Keys], positions: list[Floats]) -> list[Keys]:
        """New keys, which are equal for all periodic copies of a point.

        Args:
            keys: The names of some points, in arrays of any shapes.
            positions: Their coordinates, with one more axis of length 3.
        """
        flat = flatten(keys, np.uint64)
        x = flatten(positions, np.float64).reshape(-1, 3)
        is_near = np.zeros(len(flat), bool)
        for T in self._translations:
            is_near |= self._is_in_box(x + T) | self._is_in_box(x - T)
        own, places = np.unique(flat[is_near], return_index=True)
        everywhere = self._partition.comm.allgather((own, x[is_near][places]))
        known, points = map(np.concatenate, zip(*everywhere, strict=True))
        known, places = np.unique(known, return_index=True)
        points = points[places]

        tree = KDTree(points)
        sources, targets = [], []
        for T in self._translations:
            near = np.flatnonzero(self._is_in_box(points + T))
            distances, partners = tree.query(points[near] + T, distance_upper_bound=self._tolerance)
            sources.append(near[distances < np.inf])
            targets.append(partners[distances < np.inf])
        pairs = (flatten(sources, np.int64), flatten(targets, np.int64))
        graph = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (len(known),) * 2)
        classes = connected_components(graph, directed=False)[1]
        firsts = np.unique(classes, return_index=True)[1]
        flat[is_near] = known[firsts[classes]][np.searchsorted(known, flat[is_near])]
        return unflatten(flat, keys)


def _neighbouring_cells(periods: Floats, tolerance: float) -> Floats:
    """The sums and differences of the periods, with one of each pair ±T.

    A hexagonal cell has neighbours along those too.
    """
    found: list[Floats] = []
    for factors in itertools.product((1, 0, -1), repeat=len(periods)):
        T = np.array(factors) @ periods
        if all(
            np.abs(T - s * other).max() > tolerance for other in [0 * T, *found] for s in (1, -1)
        ):
            found.append(T)
    if not found:
        raise InputError("The periods of a PeriodicBC must be longer than the cells.")
    return np.array(found)


def is_periodic(bcs: Any) -> bool:
    """Whether there is a periodic condition among what the user has passed as ``bcs``."""
    return isinstance(bcs, Iterable) and any(isinstance(bc, PeriodicBC) for bc in bcs)
