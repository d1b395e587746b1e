"""A rough medium that needs no download."""

import numpy as np
from scipy.ndimage import gaussian_filter

from mh2m_dolfinx.media.medium import Medium


def channelised(size: int = 120, contrast: float = 1e3, seed: int = 3) -> Medium:
    """A unit square with winding channels along y, in a log-normal background.

    Args:
        size: The number of cells along each side.
        contrast: The typical ratio of the channels' permeability to the background's.
        seed: The seed of the random numbers.
    """
    random = np.random.default_rng(seed)
    noise = gaussian_filter(random.standard_normal((size, size)), 1.0)
    permeability = np.exp(1.2 * noise / noise.std())
    x, y = (np.indices((size, size)) + 0.5) / size
    channels = np.zeros((size, size), bool)
    for centre in np.linspace(0.1, 0.9, 6):
        phase, waves, start = random.uniform([0, 1, -0.3], [2 * np.pi, 2.5, 0.5])
        path = centre + 0.08 * np.sin(2 * np.pi * waves * y + phase)
        channels |= (np.abs(x - path) < 0.013) & (start < y) & (y < start + 0.75)
    return Medium(np.where(channels, contrast * permeability**0.3, permeability), 1 / size)
