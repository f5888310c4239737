"""Candidate terms of a cluster expansion, and the prior scale of each coefficient."""

from dataclasses import replace

import numpy as np
from ase import Atoms

from sroase.clusters.matching import ClusterShape, find_cluster_shapes, get_cluster_order
from sroase.lattice.shells import ShellOptions, Shells, find_extended_shells
from sroase.models.expansion.basis import Basis
from sroase.models.expansion.site_features import SITE_FEATURES, count_required_shells, find_bulk_coordination

MAX_CANDIDATE_SHELLS = 6  # More shells do not fit in a cell of 250 sites.

_MAX_CLUSTER_SHELL = 5  # Outermost shell for an edge of a triplet or quadruplet.
_COMPACT_CLUSTER_SHELL = 3  # Replaces _MAX_CLUSTER_SHELL when few clusters are requested.
_COMPACT_CLUSTER_COUNTS = (4, 8)  # Largest cluster counts for which that applies, to triplets and to quadruplets.
_MAX_COLUMNS = 260  # Of the design matrix. With five species, this admits four clusters.
# The prior scale of a coefficient falls as a power of the cluster's mean edge length, by cluster order, and by a
# constant factor per site (after Mueller and Ceder). benchmarks/fits.py validates the resulting errors.
_DECAY_EXPONENTS = {2: 3, 3: 5, 4: 5}
_DECAY_PER_SITE = 0.4


def find_candidate_shells(atoms: Atoms, shell_count: int | None, options: ShellOptions) -> Shells:
    """Return ``shell_count`` shells, and any further detectable ones up to `MAX_CANDIDATE_SHELLS`."""
    return find_extended_shells(
        atoms, shell_count, extra_count=max(0, MAX_CANDIDATE_SHELLS - (shell_count or 2)), **options
    )


def _get_prior_scale(orbit: ClusterShape, radii: np.ndarray) -> float:
    order = get_cluster_order(orbit)
    relative_length = float(radii[0] / radii[np.array(orbit) - 1].mean())
    return _DECAY_PER_SITE ** (order - 2) * relative_length ** _DECAY_EXPONENTS[order]


def build_candidate_basis(composition: dict[str, float], atoms: Atoms, shells: Shells, *, cluster_count: int) -> Basis:
    """Return a basis of ``shells``, site terms for unequal sites, and the most compact ``cluster_count`` orbits."""
    basis = Basis(composition, len(shells))
    basis = basis if shells.uniform else add_site_terms(basis, find_bulk_coordination(shells))
    if not cluster_count:
        return basis
    outer_shells = [
        min(_COMPACT_CLUSTER_SHELL if cluster_count <= limit else _MAX_CLUSTER_SHELL, len(shells))
        for limit in _COMPACT_CLUSTER_COUNTS
    ]
    orbits = find_cluster_shapes(atoms, shells, *outer_shells)
    for orbit in sorted(orbits, key=lambda orbit: -round(_get_prior_scale(orbit, shells.radii), 3))[:cluster_count]:
        if len(basis.term_indices) + (len(composition) - 1) ** get_cluster_order(orbit) / 6 > _MAX_COLUMNS:
            break
        extended_basis = replace(basis, shapes=(*basis.shapes, orbit))
        basis = extended_basis if len(extended_basis.term_indices) <= _MAX_COLUMNS else basis
    return basis


def add_site_terms(basis: Basis, coordination: tuple[int, ...]) -> Basis:
    """Return ``basis`` with all site terms of a crystal that has the bulk ``coordination`` numbers."""
    return replace(
        basis,
        site_features=tuple(name for name in SITE_FEATURES if count_required_shells(name) <= len(coordination)),
        bulk_coordination=coordination,
    )


def get_prior_scales(basis: Basis, radii: np.ndarray) -> np.ndarray:
    """Return the prior scale of each coefficient, relative to first-shell V. Site terms have the scale 1."""
    term_scales = [1.0 if isinstance(term, str) else _get_prior_scale(term, radii) for term in basis.terms]
    return np.array(term_scales)[basis.term_indices]


def get_site_term_mask(basis: Basis) -> np.ndarray:
    """Return the mask of the coefficients that belong to site terms."""
    return np.array([isinstance(term, str) for term in basis.terms])[basis.term_indices]
