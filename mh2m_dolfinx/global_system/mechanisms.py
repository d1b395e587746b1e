"""Finding motions without energy beside those of the whole solid, such as a turn about a hinge.

Elements that are joined through facets form a *body*, whose only motions without energy are Z c.
Bodies that touch at vertices or along edges can each have their own c. Such a motion has no energy
if it is a null vector of the rows::

    Z_d c = Z_d' c'    for each dof d that two bodies share, or that has a periodic copy d'
    Z_d c = 0          for each fixed dof d
    ZᵀS Z c = 0        for the reaction terms on each body
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import InputError, format_point
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, unflatten, unrolled

# The least eigenvalue of the rows' normal equations, below which it is round-off.
_SINGULAR = 1e-13
_ACROSS_SIDES = " The same goes for a loose part that crosses a periodic side."


def refuse_mechanisms(schur: SchurComplement, is_fixed: Bools) -> None:
    """Raise if some bodies can move against each other without energy. Collective.

    Args:
        schur: The global operator S.
        is_fixed: The local dofs that cannot move. With the reaction terms, they must restrain each
            connected component as a whole.
    """
    skeleton = schur.skeleton
    if not schur.local.a.motions.has_rotations:
        return
    if (count := skeleton.bodies.count) == skeleton.components.count:
        return
    index = skeleton.index
    bodies = np.repeat(
        skeleton.bodies.numbers[skeleton.bodies.of_elements], np.diff(index.row_starts)
    )
    # Each dof is tied to the body of its first element, which also gives its position.
    elements = np.repeat(skeleton.partition.first + skeleton.elements, np.diff(index.row_starts))
    others = index.reduce(
        unflatten(elements * count + bodies, index.local), np.minimum, np.int64(2**62)
    )
    others = others[index.flat] % count
    Z, Z_other = schur.motions_by_element(), schur.null_space.vectors[index.flat]
    is_joint = (bodies != others) | (np.abs(Z - Z_other).max(axis=1) > 1e-9)
    x = skeleton.positions[index.flat[is_joint] // skeleton.block_size]
    joints = (bodies[is_joint], others[is_joint], Z[is_joint], Z_other[is_joint], x)
    first, second, *rows, x = (np.concatenate(schur.comm.allgather(array)) for array in joints)

    def by_body(left: Floats, right: Floats) -> Floats:
        sums = np.zeros((count, Z.shape[1], Z.shape[1]))
        np.add.at(sums, bodies, np.einsum("di,dj->dij", left, right))
        return schur.comm.allreduce(sums)

    reactions = by_body(schur.local.null_loads.T, Z)
    lengths = np.linalg.norm(reactions, axis=2, keepdims=True)
    reactions /= np.where(lengths > 0, lengths, np.inf)
    supports = by_body(Z * is_fixed[index.flat, None], Z) + reactions.mT @ reactions
    motion = _free_motion(supports, by_body(Z, Z), (first, second), rows)
    if motion is not None:
        hinge = np.linalg.norm(motion[first] - motion[second], axis=1).argmax()
        loose = _ACROSS_SIDES if skeleton.conditions.is_periodic else ""
        raise InputError(
            "The mesh is a mechanism: parts of it touch only at a vertex or along an edge, as at "
            f"{format_point(x[hinge], skeleton.partition.dim)}, and can turn there without energy. "
            f"Join them through facets, support them, or remove them.{loose}"
        )


def refuse_other_motions(schur: SchurComplement) -> None:
    """Raise if an affine field beside Z has no energy and is not supported. Collective.

    Terms with one derivative can cancel the energy of the others, as for the tilt of a plate.

    Args:
        schur: The global operator S.
    """
    skeleton = schur.skeleton
    motions = schur.local.a.motions
    block_size = skeleton.block_size
    if block_size == 1 or not schur.local.a.whole.form.orders & {(0, 1), (1, 0)}:
        return
    if skeleton.conditions.is_periodic:
        return
    dofs = skeleton.index.flat
    components = skeleton.components
    weights = schur.local.diagonals

    def count_free(X: Floats) -> Ints:
        """On each component, the dimension of the free motions among the rows of X."""
        forces = schur.local.multiply(X, False) + X * weights * ~skeleton.free[dofs]
        energies = components.sum(np.einsum("id,jd->dij", X, forces), dofs)
        scales = np.sqrt(components.sum((X**2 * weights).T, dofs))
        values = np.linalg.eigvalsh(energies / scales[:, None] / scales[:, :, None])
        return (np.abs(values) < 0.1 * _SINGULAR).sum(axis=1)

    gradients = np.eye(3 * block_size).reshape(-1, block_size, 3)
    affine = replace(
        motions, gradients=gradients[gradients[..., : skeleton.partition.dim].any((1, 2))]
    )
    x = skeleton.site_positions()
    if components.number_of(count_free(affine.at(x)) > count_free(motions.at(x))):
        raise InputError(
            "The supports leave a motion without energy that couples the components of u, such as "
            "the tilt of a plate. Add a support against it, even if the loads balance."
        )


def _free_motion(
    supports: Floats, gram: Floats, joints: tuple[Ints, Ints], rows: list[Floats]
) -> Floats | None:
    """Coefficients ``(body, k)`` that no row restrains, by inverse iteration; or ``None``.

    Args:
        supports: The normal equations of each body's own rows, of shape ``(body, k, k)``.
        gram: ZᵀZ on each body, of the same shape.
        joints: The two bodies at each shared dof.
        rows: Z there, as each of the two has it, of shape ``(joint, k)``.
    """
    count, k, _ = gram.shape
    # In these units, each motion of a body moves its nodes by about one, however small it is.
    units = np.linalg.inv(np.linalg.cholesky(gram / gram[:, :1, :1])).mT
    starts = k * np.arange(len(rows[0]) + 1)
    sides = []
    for bodies, own in zip(joints, rows, strict=True):
        values = np.einsum("ji,jik->jk", own, units[bodies]).ravel()
        sides.append(sparse.csr_array((values, unrolled(bodies, k), starts), (len(own), k * count)))
    slip = sides[0] - sides[1]
    own = sparse.bsr_array((units.mT @ supports @ units, np.arange(count), np.arange(count + 1)))
    A = (slip.T @ slip + own).tocsc()
    sizes = np.repeat(np.maximum(A.diagonal().reshape(count, k).max(axis=1), 1), k)
    factors = splu((A + sparse.diags_array(0.1 * _SINGULAR * sizes)).tocsc())
    c = np.random.default_rng(0).standard_normal(k * count)
    for _ in range(4):
        c = factors.solve(sizes * c)
        c /= np.sqrt(sizes @ c**2)
    if c @ (A @ c) > _SINGULAR:
        return None
    return np.einsum("bik,bk->bi", units, c.reshape(count, k))
