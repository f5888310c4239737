"""The candidate sites of a defect in a relaxed cell, classified by kind, region and symmetry."""

from functools import cached_property

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.lattice.bonds import NearestNeighborBonds
from sroase.lattice.regions import REGIONS, compute_regions
from sroase.order.segregation import partition_by_segregation
from sroase.properties.point_defects.environments import LocalEnvironments
from sroase.properties.point_defects.host import RelaxedHost
from sroase.properties.point_defects.interstitial_sites import find_interstitial_sites
from sroase.properties.point_defects.site_sampling import (
    MIN_SITES_PER_STRATUM,
    order_for_sampling,
    predict_with_best_model,
)
from sroase.properties.point_defects.statistics import SiteGroup, build_chemical_features
from sroase.structure.cell_list import build_cell_list, find_point_neighbors
from sroase.structure.sublattices import find_sublattices

_INTERIOR, _NEAR = REGIONS.index("interior"), REGIONS.index("near")
_RELATIVE_STD = (1.0, 2.0, 4.0)  # Expected of site energies: in the interior, near a defect, and on it.


class DefectSites:
    """The sites of ``host``, which was relaxed from ``input_atoms``: its atoms, or its interstitial sites.

    Site n has the kind ``kind_names[kind_indices[n]]`` and the region of atom ``nearest_atoms[n]``. ``deep_interior``
    masks the half of the interior that is farthest from any defect.
    """

    def __init__(self, input_atoms: Atoms, host: RelaxedHost, *, interstitial: bool) -> None:
        atoms, self.host = host.atoms, host
        self.host_regions = compute_regions(input_atoms)
        if self.host_regions.defects.any():  # A defect-free input stays so, however much it distorts.
            self.host_regions = compute_regions(atoms)
        bond_length, interior = NearestNeighborBonds.from_atoms(atoms).length, self.host_regions.interior
        median_distance = np.sort(self.host_regions.distance[interior])[interior.sum() // 2]
        self.deep_interior = interior & (self.host_regions.distance >= median_distance - 0.1)
        if interstitial:
            self.positions, kinds = find_interstitial_sites(atoms, bond_length)
            if not len(kinds):
                raise InputError(
                    "No interstitial sites were found. Use a metal, and check that positions are in angstrom."
                )
            self.environments = LocalEnvironments(
                atoms, host.fixed_mask, bond_length, self.host_regions.host, self.positions
            )
            self.kind_names, self.kind_indices = np.unique(kinds, return_inverse=True)
            neighbor_indices = self.environments.neighbors.sites
            depths = np.where(self.environments.shells == 0, self.host_regions.depth[neighbor_indices], len(atoms))
            self.nearest_atoms = neighbor_indices[np.arange(len(neighbor_indices)), depths.argmin(axis=1)]
        else:
            self.positions = atoms.positions.copy()
            self.environments = LocalEnvironments(atoms, host.fixed_mask, bond_length, self.host_regions.host)
            self.kind_names, self.kind_indices, self.nearest_atoms = (
                self.environments.species,
                self.environments.types,
                np.arange(len(atoms)),
            )
        self.regions, self.classes = self.host_regions.region_codes[self.nearest_atoms], self.environments.classes
        self.representatives = np.unique(self.classes, return_index=True)[1]

    @cached_property
    def geometry_features(self) -> list[np.ndarray]:
        """The geometric descriptors of each site's environment."""
        return self.environments.compute_geometric_features(self.host.energies)

    def predict_energies(self, sampled_sites: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Predict all site energies from the ``values`` of ``sampled_sites``.

        Geometric features join the chemical ones if they improve cross-validation. Each kind of interstitial site is
        fitted separately. A kind without samples gets zero.
        """
        chemical_features = build_chemical_features(
            self.environments, self.environments.types, self.kind_indices, self.regions
        )
        energies = np.zeros(len(self.kind_indices))
        fit_groups = np.zeros_like(self.kind_indices) if self.environments.is_substitutional else self.kind_indices
        for fit_group in np.unique(fit_groups[sampled_sites]):
            rows, in_group = np.flatnonzero(fit_groups == fit_group), fit_groups[sampled_sites] == fit_group
            blocks = [block[rows][:, block[rows].any(axis=0)] for block in chemical_features]
            blocks = [block for block in blocks if block.shape[1]]
            models = [blocks, blocks + [block[rows] for block in self.geometry_features]]
            energies[rows] = predict_with_best_model(
                models, np.searchsorted(rows, sampled_sites[in_group]), values[in_group]
            )
        return energies

    def assign_strata(self, budget: int) -> np.ndarray:
        """Return the sampling stratum of each site: by kind, and also by region if ``budget`` allows it."""
        strata = np.unique(self.kind_indices * len(REGIONS) + self.regions, return_inverse=True)[1]
        return strata if budget >= MIN_SITES_PER_STRATUM * (strata.max() + 1) else self.kind_indices

    def select_sample(self, budget: int, seed: int) -> np.ndarray:
        """Return at most ``budget`` inequivalent sites to calculate. Every prefix is a stratified sample."""
        rows, min_budget = (
            self.representatives,
            np.minimum(np.bincount(self.kind_indices[self.representatives]), 2).sum(),
        )
        if budget < min_budget:
            raise InputError(
                f"`budget` ({budget}) is too small to estimate the other {len(rows) - budget} distinct sites, which "
                f"requires two of each kind. Use at least {min_budget}."
            )
        expected_std = np.take(_RELATIVE_STD, self.regions[rows], mode="clip")
        order = order_for_sampling(
            [block[rows] for block in self.geometry_features], self.assign_strata(budget)[rows], expected_std, seed
        )
        return rows[order[:budget]]

    def find_nearest_sites(self, positions: np.ndarray) -> np.ndarray:
        """Return the index of the site nearest to each of ``positions``."""
        cell_list = build_cell_list(self.positions, self.host.atoms.cell.array, self.host.atoms.pbc)
        return find_point_neighbors(cell_list, positions, 3 * self.environments.bond_length, 1).sites[:, 0]

    def find_mixing_groups(self) -> list[np.ndarray]:
        """Return the sets of randomly mixed atoms: the sublattices, subdivided where species have segregated."""
        sublattice_indices = np.zeros(len(self.host.atoms), dtype=int)
        for index, sublattice in enumerate(find_sublattices(self.host.atoms)):
            sublattice_indices[sublattice.sites] = index
        group_indices = partition_by_segregation(
            sublattice_indices, self.host_regions.site_classes, self.environments.types
        )
        return [np.flatnonzero(group_indices == group) for group in range(group_indices.max() + 1)]

    def get_summary_groups(self) -> dict[str, SiteGroup]:
        """Return the groups of sites that are summarized, by name."""
        groups: dict[str, SiteGroup] = {"all": (None, None)}
        groups |= {str(name): (kind, None) for kind, name in enumerate(self.kind_names)}
        present_regions = np.unique(self.regions).tolist()
        if len(present_regions) > 1:
            groups |= {REGIONS[region]: (None, (region,)) for region in present_regions}
            groups["defects"] = None, tuple(region for region in present_regions if region not in (_INTERIOR, _NEAR))
        return groups
