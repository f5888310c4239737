"""Pair interactions and the many-body residual from an icet cluster expansion with triplets."""

from typing import TYPE_CHECKING

import numpy as np

from sroase.core.errors import InputError
from sroase.core.extras import require
from sroase.fitting.energies import CellEnergyEvaluator, CellTemplate
from sroase.fitting.fit_result import FitResult
from sroase.fitting.least_squares import fit_least_squares
from sroase.fitting.regression import (
    build_pair_design,
    evaluate_configurations,
    generate_random_configurations,
    resolve_cell_count,
)
from sroase.lattice.shells import Shells

if TYPE_CHECKING:
    from icet import ClusterSpace

_SYMPREC = 1e-3
_MAX_PRIMITIVE_ATOMS = 24  # More implies displaced atoms, for which each bond is a separate orbit.
_PREDICTED_PER_FITTED_CELL = 3  # Additional cells for the projection, with energies from the expansion.


def _build_cluster_space(template: CellTemplate, shells: Shells) -> "ClusterSpace":
    """Return pairs in all ``shells`` and triplets within two shells, since bcc has no nearest-neighbor triangle."""
    icet, tools = require("icet", "icet"), require("icet.tools", "icet")
    pure_atoms = template.decorate(
        np.full(len(template.sites), len(template.species) - 1 if template.species[0] == "X" else 0)
    )
    if (
        not pure_atoms.pbc.all()
        or len(tools.get_primitive_structure(pure_atoms, symprec=_SYMPREC)) > _MAX_PRIMITIVE_ATOMS
    ):
        raise InputError("method='icet' requires an ideal periodic lattice. Use method='regression' for this cell.")
    allowed_species = [[symbol] for symbol in pure_atoms.symbols]
    for site in template.sites:
        allowed_species[site] = list(template.species)
    triplet_cutoff = max(shells.cutoffs[:2].max(), 1.2 * shells.radii[0])
    try:
        return icet.ClusterSpace(
            pure_atoms, [float(shells.cutoffs[-1]), float(triplet_cutoff)], allowed_species, symprec=_SYMPREC
        )
    except ValueError as error:
        raise InputError(f"icet cannot describe this lattice ({error}). Use method='regression'.") from error


def fit_icet_expansion(
    template: CellTemplate,
    shells: Shells,
    species_counts: np.ndarray,
    cells: int | None,
    rng: np.random.Generator,
    evaluator: CellEnergyEvaluator,
) -> FitResult:
    """Fit the expansion to random cells. V is its projection on the bond counts, and the remainder is many-body.

    At unequal concentrations icet's triplet functions contain pair terms, so its pair coefficients differ from V.
    """
    space, site_count = _build_cluster_space(template, shells), len(shells.sites)
    cell_count = resolve_cell_count(cells, len(space) - 1, site_count, cells_per_unknown=3)
    configurations = generate_random_configurations(species_counts, (1 + _PREDICTED_PER_FITTED_CELL) * cell_count, rng)
    bond_columns = build_pair_design(shells, configurations, len(species_counts))
    cluster_vectors = np.array([space.get_cluster_vector(template.decorate(types)) for types in configurations])
    (energies, _, _), is_valid, notes = evaluate_configurations(
        template, shells, configurations[:cell_count], evaluator
    )
    expansion = fit_least_squares(cluster_vectors[:cell_count][is_valid], energies[is_valid])

    predicted_energies = cluster_vectors @ expansion.coefficients
    projection, centered = fit_least_squares(bond_columns, predicted_energies), bond_columns - bond_columns.mean(axis=0)
    mapping = np.linalg.lstsq(centered, cluster_vectors - cluster_vectors.mean(axis=0), rcond=None)[0]
    covariance = mapping @ expansion.covariance @ mapping.T + projection.covariance
    # Subtract the expected contribution of noise in the triplet coefficients.
    many_body_vectors = cluster_vectors - cluster_vectors.mean(axis=0) - centered @ mapping
    noise_variance = np.mean(np.sum(many_body_vectors @ expansion.covariance * many_body_vectors, axis=1))
    residual = np.sqrt(max(np.mean((many_body_vectors @ expansion.coefficients) ** 2) - noise_variance, 0))

    pair_fit = fit_least_squares(bond_columns[:cell_count][is_valid], energies[is_valid])
    diagnostics = {
        "cells": int(is_valid.sum()),
        "atoms": len(template.atoms),
        "r2": pair_fit.r2,
        "rmse_meV_per_atom": 1e3 * pair_fit.rmse / site_count,
        "r2_expansion": expansion.r2,
        "many_body_meV_per_atom": 1e3 * residual / site_count,
        "many_body_share": float(residual**2 / max(predicted_energies.var(), 1e-18)),
        "clusters": len(space),
        "cluster_cutoffs": list(space.cutoffs),
    }
    pair_count = len(shells) * len(species_counts) * (len(species_counts) - 1) // 2
    V = projection.coefficients[:pair_count].reshape(len(shells), -1)
    return FitResult.from_pairs(template.species, V, covariance[:pair_count, :pair_count]).annotate(
        *notes, **diagnostics
    )
