"""Checkerboard domain decomposition, for parallel swaps on a potential.

The cell is divided into blocks with a three-dimensional checkerboard coloring, so that blocks of one color do not
interact. Those are grouped at random into domains, and atoms swap within a domain. The block boundaries are shifted at
random in each pass. They depend only on the positions and the seed, so every swap obeys detailed balance and the result
is independent of the thread count.
"""

import numpy as np
from ase import Atoms

_MIN_BLOCK_WIDTH = 14.0  # angstrom. A block then has a few hundred atoms, whose data fits in the CPU cache.
DOMAIN_SIZE = 1000  # Sites: a few milliseconds of work, about 50 times the dispatch overhead.
_MIN_DOMAIN_COUNT = 8  # Over all colors. A smaller cell is a single domain.


def decompose_domains(
    atoms: Atoms, sites: np.ndarray, min_distance: float, rng: np.random.Generator, domain_size: int = DOMAIN_SIZE
) -> list[list[np.ndarray]]:
    """For each color, a list of domains: arrays of the atom indices ``sites``, at least ``min_distance`` apart."""
    if len(sites) < _MIN_DOMAIN_COUNT * domain_size:
        return [[sites]]
    inverse_cell = np.linalg.inv(atoms.cell.complete().array)
    scaled, width = atoms.positions.take(sites, axis=0) @ inverse_cell, max(min_distance, _MIN_BLOCK_WIDTH)
    blocks, colors, block_count = np.zeros(len(sites), np.int64), np.zeros(len(sites), np.uint8), 1
    for axis, height in enumerate(1 / np.linalg.norm(inverse_cell, axis=0)):
        if atoms.pbc[axis]:
            layer_count = int(height / width) // 2 * 2
            layers = np.floor((scaled[:, axis] + rng.random()) * layer_count).astype(np.int64) % max(layer_count, 1)
        else:
            layers = ((scaled[:, axis] - scaled[:, axis].min()) * height / width + rng.random()).astype(np.int64)
            layer_count = int(layers.max()) + 1
        if layer_count > 2:
            blocks, colors = blocks * layer_count + layers, 2 * colors + (layers & 1).astype(np.uint8)
            block_count *= layer_count
    permutation, domains_by_color = rng.permutation(block_count), []
    for color in rng.permutation(int(colors.max()) + 1):
        if len(members := np.flatnonzero(colors == color)):
            shuffled_blocks = permutation[blocks[members]]
            ranks = np.cumsum(np.bincount(shuffled_blocks, minlength=block_count) > 0)
            domain_count = np.clip(min(round(len(members) / domain_size), ranks[-1] // 2), 1, np.iinfo(np.uint16).max)
            domain_indices = (ranks[shuffled_blocks] % int(domain_count)).astype(np.uint16)
            sorted_sites = sites[members[np.argsort(domain_indices, kind="stable")]]
            domains_by_color.append(np.split(sorted_sites, np.cumsum(np.bincount(domain_indices))[:-1]))
    return domains_by_color
