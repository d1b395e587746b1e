"""Effective properties of images, against exact values, SciPy and other programs."""

import numpy as np
import pytest
from helpers import COMM, data_file
from random_images import (
    BOUNDARIES,
    direct_tensor,
    draw,
    elastic,
    holds,
    multilinear,
    raviart_thomas,
)
from scipy import ndimage

from mh2m_dolfinx import ConvergenceError, InputError, homogenize_image, read_image
from mh2m_dolfinx.media.image import Image
from mh2m_dolfinx.properties import footprint
from mh2m_dolfinx.properties.homogenize_image import ImageJob, materials_of
from mh2m_dolfinx.support.system import memory

pytestmark = pytest.mark.parallel
BOARD = np.array([[0, 1], [1, 0]])


def diagonals(found):
    return np.array([found.lower_bound.diagonal(), found.upper_bound.diagonal()])


def blobs(shape, share=0.35):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 1, mode="wrap")
    return (noise > np.quantile(noise, share)).astype(np.uint8)


@pytest.mark.parametrize("seed", range(36))
def test_the_range_holds_that_of_finer_direct_solves(seed):
    assert holds(seed)


@pytest.mark.parametrize("seed", range(12))
def test_tight_bounds_are_those_of_the_two_schemes(seed):
    labels, table, h, boundary = draw(seed)
    phases = dict(enumerate(table))
    found = homogenize_image(labels, phases=phases, spacing=h, boundary=boundary, rtol=1e-5)
    for bound, scheme in ((found.lower_bound, raviart_thomas), (found.upper_bound, multilinear)):
        exact = direct_tensor(table[labels, : len(h)], h, boundary, scheme)
        assert bound == pytest.approx(exact, abs=1e-7 * exact.max() + 1e-12)


@pytest.mark.parametrize("low_memory", [False, True])
@pytest.mark.parametrize("boundary", BOUNDARIES[:3])
def test_pores_in_cut_elements(boundary, low_memory):
    labels = blobs((150, 140))
    options = {"boundary": boundary, "low_memory": low_memory, "rtol": 1e-4}
    found = homogenize_image(labels, phases={0: 0, 1: 2.0}, **options)
    k = 2.0 * np.stack([labels] * 2, axis=-1)
    for bound, scheme in ((found.lower_bound, raviart_thomas), (found.upper_bound, multilinear)):
        assert bound == pytest.approx(direct_tensor(k, np.ones(2), boundary, scheme), abs=1e-7)


@pytest.mark.parametrize("boundary", ["mixed", "periodic"])
def test_a_laminate_has_its_two_means(boundary):
    layers = np.zeros((5, 4, 3), int) + np.array([0, 1, 1])
    found = homogenize_image(layers, phases={0: 1, 1: 10}, spacing=(1, 2, 0.5), boundary=boundary)
    assert diagonals(found) == pytest.approx(np.array([[7, 7, 2.5]] * 2), rel=2e-4)
    assert found.volume_fractions == pytest.approx({0: 1 / 3, 1: 2 / 3})
    assert found.tortuosity is None


@pytest.mark.parametrize(
    ("image", "k", "exact"),
    [(BOARD, 25, 5), (np.array([[1, 0], [0, 0]]), 10, np.sqrt(31 / 13))],
    ids=["Keller", "Obnosov"],
)
def test_gap_closes_in_on_an_exact_value(image, k, exact):
    found = homogenize_image(image, phases={0: 1, 1: k}, boundary="periodic", gap=0.01)
    lower, upper = diagonals(found)
    assert (lower < exact).all() and (exact < upper).all() and (upper < 1.01 * lower).all()


def test_graded_cells_beat_equal_ones():
    cells = []
    materials = materials_of(Image(BOARD), {0: 1, 1: 25}, None)
    graded = ImageJob(COMM, "mixed", 0.01, 1, 0.02, False, cells.append).run(materials)
    assert max(int(t.split()[-2].replace(",", "")) for t in cells if t.endswith("cells")) <= 64**2
    even = homogenize_image(BOARD, phases={0: 1, 1: 25}, refine=32)
    assert np.ptp(diagonals(graded)) < np.ptp(diagonals(even)) / 4


@pytest.mark.filterwarnings("ignore:Memory is short")
def test_a_gap_that_does_not_fit_leaves_the_best_range(monkeypatch):
    room = 400 * footprint.bytes_for_lower_bound(2, low_memory=True)
    monkeypatch.setattr(memory, "available_memory", lambda: room)
    monkeypatch.setattr("mh2m_dolfinx.condensation.local_solver.require_memory", lambda *_: None)
    monkeypatch.setattr("mh2m_dolfinx.cholesky.symbolic.require_memory", lambda *_: None)
    with pytest.raises(ConvergenceError, match=r"was not reached.*memory") as caught:
        homogenize_image(BOARD, phases={0: 1, 1: 25}, gap=1e-4)
    lower, upper = diagonals(caught.value.solution)[:, 0]
    assert 3.5 < lower < 5 < upper < 7


@pytest.mark.parametrize("boundary", ["mixed", "periodic"])
def test_voxels_that_touch_at_an_edge_carry_nothing(boundary):
    rods = np.stack([BOARD] * 3, axis=-1)
    found = homogenize_image(rods, phases={0: 0, 1: 4}, boundary=boundary)
    assert diagonals(found) == pytest.approx(np.array([[0, 0, 2]] * 2), rel=2e-4, abs=0)
    assert np.isinf(found.tortuosity[:2]).all()
    assert found.tortuosity[2] == pytest.approx([1, 1], rel=2e-4)
    assert str(found).count("0, as this direction is blocked") == 2


def test_dead_ends_and_pockets_count_in_the_tortuosity():
    image = np.array([[1, 0, 0], [1, 0, 1], [1, 0, 0]])
    found = homogenize_image(image, phases={0: 0, 1: 3})
    assert found.tortuosity[0] == pytest.approx([4 / 3] * 2, rel=2e-4)


def test_an_image_of_holes_has_nothing():
    found = homogenize_image(BOARD, phases={(0, 1): 0}, elastic={(0, 1): 0})
    assert not diagonals(found).any() and not found.stiffness.any()


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
@pytest.mark.parametrize("shape", [(50, 45), (9, 8, 7)], ids=str)
@pytest.mark.parametrize("soft", [0, 1e-2])
def test_stiffness_is_that_of_a_direct_solve(boundary, shape, soft):
    labels = blobs(shape)
    moduli = {0: (2.5 * soft, 0.25), 1: (2.6, 0.3)}
    h = np.array([1, 1.5, 0.8])[: len(shape)]
    found = homogenize_image(labels, elastic=moduli, spacing=h, boundary=boundary, rtol=1e-4)
    exact = direct_tensor(np.array([[soft, soft], [1.5, 1]])[labels], h, boundary, elastic)
    assert found.stiffness == pytest.approx(exact, abs=1e-6)
    assert found.lower_bound is None and "This is an upper bound" in str(found)


@pytest.mark.parametrize("dim", [2, 3])
def test_mixed_conditions_are_periodic_ones_on_the_mirrored_solid(dim):
    labels = mirrored = blobs((6, 5, 4)[:dim], 0.3)
    for axis in range(dim):
        mirrored = np.concatenate([mirrored, np.flip(mirrored, axis)], axis)
    options = {"elastic": {0: 0, 1: (1, 0.3)}, "rtol": 1e-4}
    periodic = homogenize_image(mirrored, boundary="periodic", **options).stiffness
    assert homogenize_image(labels, **options).stiffness == pytest.approx(periodic, abs=1e-7)


def test_ranges_of_grey_and_floats_are_labels_and_values():
    grey = np.array([[3, 200], [90, 17]], np.uint8)
    expected = diagonals(homogenize_image(BOARD, phases={0: 1, 1: 4}))
    by_range = homogenize_image(grey, phases={(0, 17): 1, (18, 255): 4})
    assert diagonals(by_range) == pytest.approx(expected)
    assert diagonals(homogenize_image(1.0 + 3 * BOARD)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"labels 0 \(50 %\), 1 \(50 %\)"),
        ({"phases": {0: 1}}, "No value was given to 1"),
        ({"phases": {(0, 1): 1, 1: 2}}, "overlap"),
        ({"phases": {0: 1, 1: -2}}, "not negative"),
        ({"phases": [1, 2]}, "as a dict"),
        ({"elastic": {0: (1, 0.5), 1: 0}}, "Poisson"),
        ({"elastic": {(0, 1): (1, 0.3)}, "gap": 0.1}, "no lower bound"),
        ({"phases": {0: 0, 1: 1}, "boundary": "neumann"}, "whole sides"),
        ({"phases": {0: 1, 1: 1}, "boundary": "open"}, "boundary must"),
        ({"phases": {0: 1, 1: 1}, "refine": 10**7}, "memory"),
        ({"phases": {0: 1, 1: 1}, "gap": -1}, "positive"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        homogenize_image(BOARD, **options)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_all_ranks_must_give_the_same_image():
    with pytest.raises(InputError, match="on every rank"):
        homogenize_image(BOARD * (COMM.rank > 0), phases={0: 1, 1: 2})


@pytest.mark.parametrize(
    ("label", "edge", "lower", "upper"), [(0, 64, 0.21273, 0.23075), (170, 48, 0.014686, 0.018752)]
)
def test_the_electrode(label, edge, lower, upper):
    """The lower bounds are those of release 0.2.0, and the binder's upper one is SciPy's."""
    image = read_image(data_file("images/electrode.tiff")).values[:edge, :edge, :edge]
    found = homogenize_image(image == label, phases={False: 0, True: 1}, rtol=1e-3)
    assert diagonals(found)[:, 2] == pytest.approx([lower, upper], rel=1e-4)


LAYERS = np.repeat([0, 0, 1, 1, 1, 1], 5).reshape(6, 5)


@pytest.mark.timeout(120)
def test_refinement_ends_where_round_off_hides_the_lower_bound():
    with pytest.raises(ConvergenceError, match="contrast"):
        homogenize_image(LAYERS, phases={0: 1, 1: 1e20}, gap=0.1)


def test_a_soft_direction_is_printed_beside_a_stiff_one():
    lines = str(homogenize_image(LAYERS, elastic={0: (1, 0), 1: (1e10, 0)})).splitlines()
    (row,) = (line.split() for line in lines if line.startswith("  xx"))
    assert float(row[1]) == pytest.approx(3, rel=1e-3)
    assert any(line.startswith("Young's moduli in the plane: x 3") for line in lines)


def test_a_plane_takes_two_conductivities():
    found = homogenize_image(LAYERS, phases={(0, 1): (2, 5)})
    assert diagonals(found) == pytest.approx(np.array([[2, 5]] * 2), rel=1e-3)
