"""The finite-size bias of alpha in a periodic cell of fixed composition.

At fixed composition, alpha summed over all sites is zero. The sum over the near shells is therefore subtracted
uniformly from every pair of sites (Lebowitz and Percus), and appears as the mean alpha beyond those shells.
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from sroase.core.warning import capture_warnings
from sroase.lattice.shells import ShellOptions, find_extended_shells
from sroase.order.alpha import WarrenCowley
from sroase.order.counting import compute_alpha, count_bonds

_SUMMED_SHELLS = 6
_MAX_SITES_FOR_OUTER_SHELLS = 5000  # The bias falls as 1 / sites, while the cost of the outer shells grows.


def estimate_size_bias(alpha: np.ndarray, coordination: np.ndarray, species_counts: np.ndarray) -> np.ndarray:
    """The amount (K, K) by which ``alpha`` (shells, K, K) exceeds that of an infinite cell, in every shell."""
    site_count = species_counts.sum()
    is_near = np.cumsum(coordination) < site_count / 2
    near_sum = 1 + np.tensordot(coordination[is_near], np.nan_to_num(alpha[is_near]), 1)
    bias = -near_sum / max(site_count - 1 - coordination[is_near].sum(), 1)
    np.fill_diagonal(bias, 0)
    # Like pairs follow from the sum rule, sum_j c_j alpha_ij = 0.
    return bias - np.diag(bias @ species_counts / np.maximum(species_counts, 1))


def estimate_size_bias_with_outer_shells(
    order: WarrenCowley, lattice: Atoms, snapshots: Sequence[np.ndarray], options: ShellOptions
) -> np.ndarray:
    """`estimate_size_bias`, with the shells beyond those of ``order`` measured on ``snapshots`` of the types."""
    shells, alpha, coordination = order.shells, order.alpha, order.shells.coordination
    if shells.uniform and len(shells) < _SUMMED_SHELLS and len(shells.sites) <= _MAX_SITES_FOR_OUTER_SHELLS:
        options = options | ShellOptions(sites=shells.sites)
        with capture_warnings(silent=True):
            all_shells = find_extended_shells(lattice, len(shells), extra_count=_SUMMED_SHELLS - len(shells), **options)
        counts = np.mean([count_bonds(all_shells, types, len(order.species)) for types in snapshots], axis=0)
        is_outer = all_shells.radii > shells.cutoffs[-1]
        alpha = np.r_[alpha, compute_alpha(counts)[is_outer]]
        coordination = np.r_[coordination, all_shells.coordination[is_outer]]
    return estimate_size_bias(alpha, coordination, order.amounts)
