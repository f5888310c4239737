"""Separate segregation from order: groups of sites that differ in composition get separate random references."""

import numpy as np

_SIGNIFICANCE_LEVEL = 1e-3  # of the chi-squared test


def partition_by_segregation(bins: np.ndarray, site_classes: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Return a group index for each site. A group is an entire bin, or one of the ``site_classes`` within a bin.

    A bin is split only if Pearson's chi-squared test shows that its classes differ in composition, because a reference
    from few sites is noisy.
    """
    if site_classes.any():
        from scipy.special import chdtrc

        species_count = int(types.max()) + 1
        subgroups = _rank_keys(bins * (site_classes.max() + 1) + site_classes)
        observed = np.bincount(
            subgroups * species_count + types, minlength=(subgroups.max() + 1) * species_count
        ).reshape(-1, species_count)
        subgroup_bins, bin_totals = np.zeros(len(observed), np.intp), np.zeros((bins.max() + 1, species_count))
        subgroup_bins[subgroups] = bins
        np.add.at(bin_totals, subgroup_bins, observed)
        expected = bin_totals[subgroup_bins] * (observed.sum(axis=1) / bin_totals[subgroup_bins].sum(axis=1))[:, None]
        chi_squared = np.bincount(
            subgroup_bins, ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=1)
        )
        degrees_of_freedom = (np.bincount(subgroup_bins) - 1) * (np.count_nonzero(bin_totals, axis=1) - 1)
        is_segregated = (degrees_of_freedom > 0) & (
            chdtrc(np.maximum(degrees_of_freedom, 1), chi_squared) < _SIGNIFICANCE_LEVEL
        )
        site_classes = site_classes * is_segregated[bins]
    return _rank_keys(bins * (site_classes.max() + 1) + site_classes)


def _rank_keys(keys: np.ndarray) -> np.ndarray:
    """Return the rank of each key among the distinct keys."""
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
