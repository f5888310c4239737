"""Interactions by regression of the energies of random cells on their bond and cluster counts."""

import numpy as np

from sroase.core.errors import CalculationError, InputError
from sroase.core.validation import validate_integer
from sroase.fitting.candidates import build_candidate_basis
from sroase.fitting.energies import CellEnergies, CellEnergyEvaluator, CellTemplate
from sroase.fitting.fit_result import BASE_SHELL_COUNT, FitResult, TermOptions
from sroase.fitting.least_squares import MIN_EXCESS_CELLS, decompose_design, fit_least_squares
from sroase.fitting.selection import RegressionData, select_model
from sroase.lattice.shells import Shells
from sroase.models.expansion.terms import CellExpansion
from sroase.order.counting import count_bonds
from sroase.order.pairs import iter_pairs

DEFAULT_FIT_CELL_COUNT = 200
POOR_R2 = 0.8

_CLUSTER_COUNT = 8  # Candidate triplets and quadruplets.
# Model error of a fit near a defect, in units of the relaxation energy of one step along the forces. That step captures
# part of the relaxation and no vibrations. On four slabs, the error of a rigid fit was 1.5 to 3 units.
_MODEL_ERROR_FACTORS = {"rigid": 2.5, "relaxed": 1.0}
_SUFFICIENT_R2 = 0.99  # No third shell is added if two shells reach this.
_MAX_CELLS = 100_000
_MAX_TOTAL_SITES = 2_000_000_000  # Over all cells, which are stored at one byte per site.


def generate_random_configurations(species_counts: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` random configurations with exactly ``species_counts`` atoms, of shape (count, sites)."""
    types = np.repeat(np.arange(len(species_counts), dtype=np.uint8), species_counts)
    return rng.permuted(np.tile(types, (count, 1)), axis=1)


def build_pair_design(shells: Shells, configurations: np.ndarray, species_count: int) -> np.ndarray:
    """Return dE/dV per configuration, shell and unlike pair: minus half the bond count.

    If the coordination varies, additional columns count the bond ends on each species, for the like-pair energies.
    """
    counts = np.array([count_bonds(shells, types, species_count) for types in configurations])
    first, second = np.triu_indices(species_count, 1)
    design = -0.5 * counts[:, :, first, second].reshape(len(configurations), -1)
    return design if shells.uniform else np.c_[design, counts.sum(axis=-1)[:, :, 1:].reshape(len(configurations), -1)]


def resolve_cell_count(cells: int | None, unknown_count: int, site_count: int, *, cells_per_unknown: int = 10) -> int:
    """Return the number of cells to fit: ``cells`` after validation, or the default."""
    max_cells = min(_MAX_CELLS, _MAX_TOTAL_SITES // site_count)
    cell_count = (
        max(DEFAULT_FIT_CELL_COUNT, cells_per_unknown * unknown_count)
        if cells is None
        else validate_integer("cells", cells, 0, max_cells)
    )
    if cell_count < unknown_count + 1 + MIN_EXCESS_CELLS:
        raise InputError(
            f"{cell_count} cells are too few to fit and cross-validate {unknown_count + 1} unknowns. Set `cells` to "
            f"at least {unknown_count + 1 + MIN_EXCESS_CELLS} "
            f"({max(DEFAULT_FIT_CELL_COUNT, cells_per_unknown * unknown_count)} is recommended)."
        )
    return cell_count


def _find_undetermined_pair(design: np.ndarray, shell_count: int, species: tuple[str, ...]) -> str:
    """Return the label of the first V that is undetermined or depends on a single cell, or an empty string."""
    inverse, leverage = decompose_design(design)
    labels = [
        f"{label} in shell {shell + 1}"
        for shell in range(shell_count)
        for label, _, _ in iter_pairs(species, like=False)
    ]
    resolution = np.diagonal(inverse @ (design - design.mean(axis=0)))[: len(labels)]
    depends_on_one_cell = np.abs(inverse[: len(labels), leverage > 1 - 1e-9]).sum(axis=1) > 1e-9
    undetermined_mask = (resolution < 1 - 1e-6) | depends_on_one_cell
    return labels[undetermined_mask.argmax()] if undetermined_mask.any() else ""


def evaluate_configurations(
    template: CellTemplate,
    shells: Shells,
    configurations: np.ndarray,
    evaluator: CellEnergyEvaluator,
    *,
    estimate_relaxation: bool = False,
) -> tuple[CellEnergies, np.ndarray, list[str]]:
    """Return the energies of ``configurations``, the mask of the valid ones, and a note on the failed relaxations.

    A rank-deficient design matrix raises `InputError` before any energy is calculated.
    """
    design = build_pair_design(shells, configurations, len(template.species))
    if label := _find_undetermined_pair(design, len(shells), template.species):
        raise InputError(
            f"{len(design)} random cells of {len(shells.sites)} sites cannot determine V of {label}: its bond count "
            "does not vary independently. Use a larger cell, more cells, fewer shells or a less dilute composition."
        )
    results = evaluator(template, configurations, estimate_relaxation=estimate_relaxation)
    if (is_valid := np.array([not problem for problem in results.problems])).all():
        return results, is_valid, []
    first_problem = results.problems[is_valid.argmin()]
    failure = f"{(~is_valid).sum()} of {len(is_valid)} cells failed to relax on their lattice ({first_problem})"
    has_too_few = is_valid.sum() < max(len(is_valid) / 2, design.shape[1] + 1 + MIN_EXCESS_CELLS)
    if has_too_few or _find_undetermined_pair(design[is_valid], len(shells), template.species):
        raise CalculationError(f"{failure}, so too few remain. Use relax=False, or check that the lattice is stable.")
    return results, is_valid, [f"{failure}, and are excluded."]


def annotate_poor_fit(fit: FitResult, subject: str, remedy: str) -> FitResult:
    """Return ``fit``, with a note if the R2 of its pair terms is below `POOR_R2`."""
    pair_r2, full_r2 = fit.r2
    message = f"Pairs describe {subject} poorly: the cross-validated R2 is {pair_r2:.2f}"
    if pair_r2 >= POOR_R2:
        return fit
    if full_r2 < POOR_R2:
        return fit.annotate(f"{message}. {remedy}")
    return fit.annotate(f"{message}. With larger clusters it is {full_r2:.2f}. NIMM omits these clusters.")


def fit_by_regression(
    template: CellTemplate,
    all_shells: Shells,
    species_counts: np.ndarray,
    cells: int | None,
    rng: np.random.Generator,
    evaluator: CellEnergyEvaluator,
    term_options: TermOptions,
) -> FitResult:
    """Fit the energies of random cells, selecting terms among ``all_shells`` and the clusters within them."""
    shells = all_shells.select_shells(slice(term_options.shells or BASE_SHELL_COUNT))
    species_count = len(species_counts)
    site_count = len(all_shells.sites)
    unknowns_per_shell = species_count * (species_count - 1) // 2 + (0 if shells.uniform else species_count - 1)
    unknown_count = len(shells) * unknowns_per_shell
    configurations = generate_random_configurations(
        species_counts, resolve_cell_count(cells, unknown_count, site_count), rng
    )
    composition = dict(zip(template.species, (species_counts / site_count).tolist(), strict=True))
    basis = build_candidate_basis(composition, template.atoms, all_shells, cluster_count=_CLUSTER_COUNT)
    terms = CellExpansion(basis, template.atoms, all_shells)
    (energies, relaxation_energies, _), is_valid, notes = evaluate_configurations(
        template, shells, configurations, evaluator, estimate_relaxation=bool(basis.site_features)
    )
    data = RegressionData(
        basis,
        all_shells.radii,
        terms.compute_features(configurations[is_valid]),
        energies[is_valid],
        np.zeros((is_valid.sum(), 0)),
    )
    fit = select_model(data, term_options, per_atom_factor=1 / site_count, sufficient_r2=_SUFFICIENT_R2)
    if relaxation_energies.any():
        columns, relaxation_coefficients = (
            data.find_identifiable_columns(fit.selected_basis),
            np.zeros(len(basis.term_indices)),
        )
        relaxation_fit = fit_least_squares(data.design[:, columns], relaxation_energies[is_valid])
        relaxation_coefficients[columns] = relaxation_fit.coefficients
        model_error = (
            _MODEL_ERROR_FACTORS["relaxed" if evaluator.relax or evaluator.relax_cell else "rigid"]
            * relaxation_coefficients
        )
        fit = fit.annotate(left_out_eV=model_error[basis.find_columns(fit.selected_basis)])
    return fit.annotate(*notes, cells=int(is_valid.sum()), atoms=len(template.atoms))
