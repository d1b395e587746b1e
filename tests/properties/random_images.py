"""Seeded random images, whose range must hold that of direct solves by SciPy on finer cells.

Run many: python tests/properties/random_images.py FIRST_SEED LAST_SEED
"""

import itertools
import sys
import warnings

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mh2m_dolfinx import homogenize_image

BOUNDARIES = ("mixed", "periodic", "dirichlet", "neumann")
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def multilinear_slopes(h):
    """The corners, and their gradients (point, axis, corner) times the root of the weight."""
    corners = np.array(list(itertools.product((0, 1), repeat=len(h))))
    points = 0.5 + (corners - 0.5) / np.sqrt(3)
    factors = np.where(corners, points[:, None], 1 - points[:, None])
    slopes = factors.prod(axis=2, keepdims=True) / factors * (2 * corners - 1) / h
    return corners, slopes.mT * np.sqrt(h.prod() / len(points))


def multilinear(h):
    """The points of a cell's dofs, and a matrix for each constant of its material."""
    corners, G = multilinear_slopes(h)
    return corners, np.einsum("pai,paj->aij", G, G)


def elastic(h):
    """For λ and for μ."""
    corners, G = multilinear_slopes(h)
    unit = np.eye(len(h))
    volume = np.einsum("pai,pbj->iajb", G, G)
    shear = np.einsum("pbi,paj->iajb", G, G) + np.einsum("pci,pcj,ab->iajb", G, G, unit)
    return corners, np.array([volume, shear]).reshape(2, corners.size, corners.size)


def raviart_thomas(h):
    """The hybrid form of the lowest order, with a pressure on each face and in the cell."""
    dim = len(h)
    faces = [0.5 + sign * step / 2 for step in np.eye(dim) for sign in (-1, 1)]
    drops = np.column_stack([np.eye(2 * dim), -np.ones(2 * dim)]).reshape(dim, 2, -1)
    matrices = drops.mT @ np.array([[4.0, 2.0], [2.0, 4.0]]) @ drops
    return np.array([*faces, np.full(dim, 0.5)]), matrices * (h.prod() / h**2)[:, None, None]


def joined_nodes(is_filled, points, is_periodic):
    """The node of each (cell, point). Two cells share nodes only through a common face."""
    count = np.count_nonzero(is_filled)
    own = np.full((*is_filled.shape, len(points)), -1)
    own[is_filled] = np.arange(count * len(points)).reshape(count, -1)
    links = []
    for axis, step in enumerate(np.eye(is_filled.ndim)):
        next_ones = np.roll(own, -1, axis)
        if not is_periodic:
            np.moveaxis(next_ones, axis, 0)[-1] = -1
        high, low = np.nonzero((points[:, None] - step == points).all(axis=2))
        pairs = np.array([own[..., high].ravel(), next_ones[..., low].ravel()])
        links.append(pairs[:, pairs.min(axis=0) >= 0])
    links = np.hstack(links)
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (count * len(points),) * 2)
    return connected_components(graph, directed=False)[1].reshape(count, -1)


def direct_tensor(constants, h, boundary, scheme):
    """That of equal cells with the widths h. `constants` is indexed [x, y, (z,) constant]."""
    dim = len(h)
    is_filled = constants.any(axis=-1)
    points, matrices = scheme(h)
    width = matrices.shape[1] // len(points)
    gradients = np.eye(dim)[:, None]
    if width > 1:
        gradients = np.array([np.outer(*np.eye(dim)[[i, j]]) for i, j in VOIGT[dim]])
        gradients = (gradients + gradients.mT) / 2
    if not is_filled.any():
        return np.zeros((len(gradients),) * 2)
    nodes = joined_nodes(is_filled, points, boundary == "periodic")
    dofs = (width * nodes[..., None] + np.arange(width)).ravel()
    P = sparse.csr_array((np.ones(len(dofs)), (np.arange(len(dofs)), dofs)))
    blocks = np.tensordot(constants[is_filled], matrices, 1)
    B = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
    K = (P.T @ B @ P).tocsc()
    places = (np.argwhere(is_filled)[:, None] + points).reshape(-1, dim)
    normals = (places == is_filled.shape) * 1.0 - (places == 0)
    volume = np.prod(is_filled.shape * h)

    def solve(load, is_fixed):
        free = np.flatnonzero(P.T @ np.broadcast_to(is_fixed, (len(places), width)).ravel() == 0)
        A = K[free][:, free]
        # The shift holds what floats, and refinement takes its error away.
        factor = splu((A + 1e-13 * sparse.diags_array(A.diagonal())).tocsc())
        w = np.zeros(len(load))
        for _ in range(3):
            w[free] += factor.solve((load - K @ w)[free])
        return w

    if boundary == "neumann":
        loads = (P.T @ (normals * h.prod() / h / np.count_nonzero(points == 0, axis=0))).T
        return np.linalg.inv(loads @ np.transpose([solve(b, False) for b in loads]) / volume)
    fields = []
    for case, E in enumerate(gradients):
        is_fixed = normals.any(axis=1, keepdims=True) & (boundary == "dirichlet")
        is_fixed = normals[:, [case]] != 0 if boundary == "mixed" else is_fixed
        imposed = (places * h @ E.T).ravel()
        fields.append(imposed + P @ solve(-P.T @ (B @ imposed), is_fixed))
    # Without its offset in each cell, a field has less round-off in its energy.
    fields = np.reshape(fields, (len(fields), -1, len(points), width))
    fields = (fields - fields[:, :, :1]).reshape(len(fields), -1)
    tensor = fields @ (B @ fields.T) / volume
    return np.diag(tensor.diagonal()) if boundary == "mixed" else tensor


def refined(values, dim, times):
    for axis in range(dim):
        values = values.repeat(times, axis)
    return values


def draw(seed):
    """Labels, their conductivities by axis, the widths, and the conditions."""
    random = np.random.default_rng(seed)
    dim = 2 + (seed % 3 == 2)
    boundary = BOUNDARIES[seed % 4]
    shape = random.integers(*((1, 60) if dim == 2 else (2, 10)), dim)
    noise = ndimage.gaussian_filter(random.normal(size=shape), random.choice([0, 1, 2]))
    labels = np.digitize(noise, np.quantile(noise, np.sort(random.random(2) * [0.6, 1])))
    table = 10 ** (random.choice([0.5, 2, 3]) * random.uniform(-1, 1, (3, 1)))
    table = table * 10 ** (random.choice([0, 0.5]) * random.uniform(-1, 1, (3, 3)))
    if boundary == "neumann":
        is_inside = ndimage.binary_erosion(np.ones(shape))
        labels[~is_inside] = np.maximum(labels[~is_inside], 1)
    table[0] *= random.random() < 0.3
    return labels, table, 10 ** (random.choice([0, 0.5]) * random.uniform(-1, 1, dim)), boundary


def holds(seed):
    labels, table, h, boundary = draw(seed)
    options = [{"rtol": 0.1}, {}, {"rtol": 0.1, "low_memory": True}][seed // 12 % 3]
    found = homogenize_image(
        labels, phases=dict(enumerate(table)), spacing=h, boundary=boundary, **options
    )
    finer = refined(table[labels, : len(h)], len(h), 2)
    lower, upper = (direct_tensor(finer, h / 2, boundary, s) for s in (raviart_thomas, multilinear))
    noise = 1e-8 * upper.max() + 1e-14 * table.max()
    steps = (lower - found.lower_bound, upper - lower, found.upper_bound - upper)
    is_tight = (found.lower_bound.diagonal() > 0) == (lower.diagonal() > noise)
    return bool(np.linalg.eigvalsh(steps).min() >= -noise and is_tight.all())


if __name__ == "__main__":
    warnings.simplefilter("error")
    first, last = map(int, sys.argv[1:])
    failed = [seed for seed in range(first, last + 1) if not holds(seed)]
    print(f"{last + 1 - first - len(failed)} ranges hold. These seeds fail: {failed}")
    sys.exit(bool(failed))
