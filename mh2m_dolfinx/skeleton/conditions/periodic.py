"""Periodic conditions: which points of the boundary are one."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mh2m_dolfinx.errors import InputError, format_point
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import Sites
from mh2m_dolfinx.submeshes.locate import is_in_mesh
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, Keys, flatten, point_keys, unflatten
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
        own = list(map(_exterior_facets, touching))
        corners, normals, keys = map(
            np.concatenate, zip(*itertools.chain(*comm.allgather(own)), strict=True)
        )
        edges = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2)
        self._tolerance = _TOLERANCE * edges.min()
        if (np.linalg.norm(periods, axis=1) < edges.min() / 2).any():
            raise InputError("The periods of a PeriodicBC must be longer than the cells.")
        self._translations = _neighbouring_cells(periods, self._tolerance)

        links = self._match(corners, normals, periods)
        self._lips = _lips(keys.ravel(), corners.reshape(-1, 3), links, self._tolerance)
        is_joined = np.isin(np.arange(len(corners)), links // corners.shape[1])
        count = sum(len(facets) for facets, *_ in own)
        own_flags = is_joined[first_index(comm, count) :][:count]
        self._sides = [np.zeros_like(batch.exterior) for batch in partition.batches]
        for batch in touching:
            rows, facets = np.nonzero(batch.exterior)
            self._sides[batch.number][batch.rows[rows], facets] = own_flags[: len(rows)]
            own_flags = own_flags[len(rows) :]

    def _match(self, corners: Floats, normals: Floats, periods: Floats) -> Ints:
        """The pairs ``(2, link)`` of corners that face each other, as flat indices."""
        partition = self._partition
        centres = corners.mean(axis=1)
        tree = KDTree(centres)
        outward = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        width = corners.shape[1]
        links = []
        for T in np.vstack([self._translations, -self._translations]):
            near = np.flatnonzero(self._is_in_box(centres + T))
            # The two lips of a crack along a side have one centre, but only one of them faces us.
            others = tree.query(centres[near] + T, k=2)[1]
            is_facing = np.einsum("fi,fi->f", outward[near], outward[others[:, 0]]) < 0
            others = np.where(is_facing, *others.T)
            gaps = np.linalg.norm(corners[near, :, None] + T - corners[others, None], axis=3)
            is_found = gaps.min(axis=2).max(axis=1) < self._tolerance
            ends = (
                width * near[:, None] + np.arange(width),
                width * others[:, None] + gaps.argmin(axis=2),
            )
            links.append(np.array(ends)[:, is_found].reshape(2, -1))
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
        return np.hstack(links)

    def _mismatch(self, centre: Floats, T: Floats) -> InputError:
        dim = self._partition.dim
        here, there, period = (format_point(x, dim) for x in (centre, centre + T, T))
        return InputError(
            f"The mesh is not periodic: the period {period} takes the boundary facet at {here} to "
            f"{there}, where the mesh has none to within {self._tolerance:.1e}. Check the "
            "periods. In Gmsh, call "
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

    def keys(self, points: list[tuple[Batch, Sites]]) -> list[Keys]:
        """As :meth:`Batch.keys`, but equal for all periodic copies of a point too.

        Args:
            points: Some elements, and points of their submesh.
        """
        lips, marks = self._lips
        levels = []
        for batch, sites in points if len(lips) else ():
            anchors, weights = batch.submesh.combinations(sites)
            keys = point_keys(batch.anchors[..., None], np.ones(1))
            at_anchors = np.isin(keys, lips) * marks[np.searchsorted(lips, keys) % len(lips)]
            levels.append((np.take(at_anchors, anchors, axis=1) * weights).sum(axis=-1))
        keys_apart = [batch.keys(sites) for batch, sites in points]
        return self.joined(keys_apart, [batch.positions(sites) for batch, sites in points], levels)

    def joined(
        self, keys: list[Keys], positions: list[Floats], levels: Sequence[Floats] = ()
    ) -> list[Keys]:
        """New keys, which are equal for all periodic copies of a point.

        Args:
            keys: The names of some points, in arrays of any shapes.
            positions: Their coordinates, with one more axis of length 3.
            levels: A fourth coordinate, which tells the lips of a crack apart.
        """
        flat = flatten(keys, np.uint64)
        x = flatten(positions, np.float64).reshape(-1, 3)
        is_near = np.zeros(len(flat), bool)
        for T in self._translations:
            is_near |= self._is_in_box(x + T) | self._is_in_box(x - T)
        own, places = np.unique(flat[is_near], return_index=True)
        level = flatten(list(levels), np.float64) if levels else np.zeros(len(x))
        x = np.column_stack([x[is_near], level[is_near]])
        everywhere = self._partition.comm.allgather((own, x[places]))
        known, points = map(np.concatenate, zip(*everywhere, strict=True))
        known, places = np.unique(known, return_index=True)
        points = points[places]

        tree = KDTree(points)
        sources, targets = [], []
        for T in np.pad(self._translations, ((0, 0), (0, 1))):
            near = np.flatnonzero(self._is_in_box(points + T))
            distances, partners = tree.query(points[near] + T, distance_upper_bound=self._tolerance)
            sources.append(near[distances < np.inf])
            targets.append(partners[distances < np.inf])
        classes = _classes(len(known), np.array([np.hstack(sources), np.hstack(targets)]))
        firsts = np.unique(classes, return_index=True)[1]
        flat[is_near] = known[firsts[classes]][np.searchsorted(known, flat[is_near])]
        return unflatten(flat, keys)


def _exterior_facets(batch: Batch) -> tuple[Floats, Floats, Keys]:
    """Their corners, their normals, and the keys of their corners."""
    reference = np.asarray(basix.geometry(facets_of(batch.submesh.cell_type).cell), np.float64)
    sites = batch.submesh.boundary_sites(reference)
    found = (batch.positions(sites), outward_normals(batch), batch.keys(sites))
    return found[0][batch.exterior], found[1][batch.exterior], found[2][batch.exterior]


def _classes(count: int, links: Ints) -> Ints:
    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return connected_components(graph, directed=False)[1]


def _lips(keys: Keys, x: Floats, links: Ints, tolerance: float) -> tuple[Keys, Floats]:
    """The vertices at which a crack meets a side, and a number that only their true copies share.

    Args:
        keys: Those of the corners of all boundary facets.
        x: Their coordinates.
        links: The pairs of corners that matching facets join.
        tolerance: The distance below which points coincide.
    """
    distinct, firsts, vertices = np.unique(keys, return_index=True, return_inverse=True)
    by_facets = _classes(len(distinct), vertices[links])
    doubled = KDTree(x[firsts]).query_pairs(tolerance, output_type="ndarray").T
    is_lip = np.isin(by_facets, by_facets[doubled])
    return distinct[is_lip], 1e9 * tolerance * np.random.default_rng(0).random(len(distinct))[
        by_facets[is_lip]
    ]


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
    return np.array(found)


def is_periodic(bcs: Any) -> bool:
    """Whether there is a periodic condition among what the user has passed as ``bcs``."""
    return isinstance(bcs, Iterable) and any(isinstance(bc, PeriodicBC) for bc in bcs)
