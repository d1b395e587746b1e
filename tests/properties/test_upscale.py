"""Blocks of a grid, against each block on its own and against SciPy."""

import importlib
import itertools

import numpy as np
import pytest
from helpers import data_file
from random_images import direct_tensor, multilinear, raviart_thomas, refined

from mh2m_dolfinx import ConvergenceError, InputError, homogenize_image, upscale
from mh2m_dolfinx.darcy import Medium, read_permeability

pytestmark = pytest.mark.parallel
WIDTHS = np.array([3.0, 2.0, 0.5])


def rock(shape, inactive):
    random = np.random.default_rng(2)
    return np.exp(2 * random.normal(size=(3, *shape))) * (random.random(shape) >= inactive)


def assert_blocks_are_right(K, block, boundary, refine=1):
    coarse = upscale(K, block, spacing=WIDTHS, boundary=boundary, refine=refine, rtol=1e-3)
    for place in itertools.product(*map(range, coarse.lower.shape[1:])):
        box = (slice(i * n, (i + 1) * n) for i, n in zip(place, block, strict=True))
        own = refined(np.moveaxis(K[:, *box], 0, -1), 3, refine)
        lower, upper = (
            direct_tensor(own, WIDTHS / refine, boundary, scheme).diagonal()
            for scheme in (raviart_thomas, multilinear)
        )
        assert coarse.lower[:, *place] == pytest.approx(lower, rel=2e-5, abs=1e-11)
        assert coarse.upper[:, *place] == pytest.approx(upper, rel=2e-5, abs=1e-11)


@pytest.mark.parametrize(
    ("boundary", "inactive"),
    [("mixed", 0), ("mixed", 0.4), ("periodic", 0.3), ("dirichlet", 0.4), ("neumann", 0)],
)
def test_each_block_has_the_bounds_of_a_direct_solve(boundary, inactive):
    K = rock((9, 7, 5), inactive)
    K[:, :4, :3, :2] *= not inactive
    K[:, 4:8, :3] *= 1e-6
    assert_blocks_are_right(K, (4, 3, 2), boundary)


def test_blocks_of_several_elements_in_several_parts(monkeypatch):
    module = importlib.import_module("mh2m_dolfinx.properties.upscale")
    monkeypatch.setattr(module, "_CELLS_AT_ONCE_ON_A_RANK", 3000)
    assert_blocks_are_right(rock((13, 12, 4), 0.15), (6, 6, 4), "mixed", refine=2)


def test_blocks_of_one_cell_change_nothing():
    K = rock((3, 2, 2), 0.3)
    assert upscale(K, (1, 1, 1)).medium().permeability == pytest.approx(K, rel=1e-9)


def test_porosity_and_widths_are_kept():
    spacing = ([1.0, 3.0, 2.0], 1.0, 1.0)
    medium = Medium(np.ones((3, 1, 1)), spacing, np.reshape([0.1, 0.3, 0.2], (3, 1, 1)))
    coarse = upscale(medium, (2, 1, 1))
    assert coarse.spacing[0].tolist() == [4, 2]
    assert coarse.porosity.ravel() == pytest.approx([0.25, 0.2])


@pytest.mark.parametrize("block", [(2, 2), (2, 0, 2), (2.5, 2, 2), 2])
def test_a_wrong_block_is_refused(block):
    with pytest.raises(InputError, match="block"):
        upscale(np.ones((4, 4, 4)), block)


def test_a_block_of_spe10():
    """The bounds are those of release 0.2.0. OPM gives 118.6, 293.4 and 0.1424."""
    K = read_permeability(data_file("spe_perm.dat.gz")).permeability[:, 10:30, 100:110, 50:55]
    coarse = upscale(K, (10, 10, 5), spacing=(20, 10, 2))
    assert coarse.lower[:, 1, 0, 0] == pytest.approx([118.19, 282.43, 0.08449], rel=2e-4)
    assert coarse.upper[:, 1, 0, 0] == pytest.approx([160.47, 347.27, 0.28627], rel=2e-4)
    finer = homogenize_image(K[:, 10:], spacing=(20, 10, 2), refine=5)
    assert finer.upper_bound[2, 2] / finer.lower_bound[2, 2] == pytest.approx(1.37, abs=0.01)


@pytest.mark.parametrize("boundary", ["mixed", "periodic"])
def test_a_tight_layer_seals_its_blocks(boundary):
    K = np.full((3, 4, 4, 5), 8.0)
    K[2, :, :2, 1] = 0
    K[2, 0, 3, 4] = 0
    with pytest.warns(UserWarning, match="raised"):
        coarse = upscale(K, (2, 2, 3), boundary=boundary)
    is_sealed = np.zeros(coarse.upper.shape, bool)
    is_sealed[2, :, 0, 0] = True
    assert ((coarse.upper == 0) == is_sealed).all()
    assert coarse.lower[:2] == pytest.approx(8, rel=1e-3)


def test_a_block_that_conducts_never_gets_zero():
    K = np.full((6, 5, 4), 1e20)
    K[:2] = 1.5
    with pytest.raises(ConvergenceError, match="conducts along x"):
        upscale(K, K.shape)
    assert upscale(np.minimum(K, 1e12), K.shape).lower[0] == pytest.approx(4.5, rel=1e-3)
