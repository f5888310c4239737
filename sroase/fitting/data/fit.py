"""`fit_energies`: interactions from existing calculations, such as relaxed DFT cells."""

import os
from collections.abc import Iterable, Iterator
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import StructureLike
from sroase.core.validation import validate_integer
from sroase.core.warning import attach_warnings
from sroase.fitting.candidates import add_site_terms, build_candidate_basis, find_candidate_shells
from sroase.fitting.data.cells import ExclusionReport, MappedCell, collect_usable_cells, iter_relaxation_minima
from sroase.fitting.data.files import convert_entry, read_calculations
from sroase.fitting.data.outliers import MIN_OUTLIER_RESIDUAL, MIN_OUTLIER_RESIDUAL_POOR_FIT, find_energy_outliers
from sroase.fitting.fit_result import BASE_SHELL_COUNT, FitResult, TermOptions
from sroase.fitting.least_squares import MIN_EXCESS_CELLS, find_independent_columns
from sroase.fitting.regression import POOR_R2, annotate_poor_fit
from sroase.fitting.selection import RegressionData, select_model
from sroase.lattice.build import build_lattice
from sroase.lattice.shells import MAX_SHELLS, ShellOptions, Shells
from sroase.models.expansion.basis import Basis
from sroase.models.expansion.site_features import find_bulk_coordination
from sroase.models.expansion.terms import CellExpansion
from sroase.models.interactions import PairInteractions, describe_composition_range, find_composition_problem
from sroase.order.pairs import iter_pairs
from sroase.order.target import parse_alloy
from sroase.structure.composition import VACANCY, CompositionLike
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike, encode_site_species, select_sites

_CLUSTER_COUNT_RANGE = (8, 64)  # Bounds on the number of candidate triplets and quadruplets.
_CELLS_PER_CLUSTER = 4
_MAX_COMPOSITION_DEGREE = 5  # Of the polynomial in the concentrations that absorbs order-independent energy.
_MAX_MONOMIALS = 70  # Per degree. A degree with more monomials is skipped.
_EXTRA_REPORTED_SHELLS = 2  # Shells beyond the fitted ones for which aliasing is reported.
_METAL_ENERGY_RANGE = (-15.0, -1.0)  # eV/atom.
_MAX_TYPICAL_V = 0.2  # eV. A fit to per-atom energies gives a V below this, divided by the atom count.


@attach_warnings
@insert_shared_arguments
def fit_energies(
    structures: Iterable[StructureLike] | PathLike,
    composition: CompositionLike,
    *,
    lattice: str | StructureLike = "fcc",
    shells: int | None = None,
    many_body: bool | None = None,
    sites: SitesLike | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> PairInteractions:
    """Fit interactions to completed calculations, such as DFT.

    The cells may be relaxed, may differ in size, shape and composition, and may be slabs or contain vacancies. Each is
    mapped onto its ideal lattice. The steps of one relaxation are merged into one cell. Failed jobs are reported and
    excluded. The error bars include the uncertainty of model selection.

    Args:
        structures: ``Atoms`` with their total energy in eV, as from `iread`; pymatgen ``ComputedStructureEntry``
            objects; or the path of a file, or of a directory of VASP or ATAT jobs.
        {composition}
        lattice: A name as for `build_lattice`, or an ideal unit cell or slab. Default: ``"fcc"``.
        shells: The number of shells of V. Default: selected from the data, from 2 to 6.
        many_body: Add the triplets and quadruplets that the data support. Default: true, unless ``shells`` is set.
        sites: The sublattice of the unit cell that the alloy occupies. Default: all sites.
        key: The entry of ``atoms.info`` with the energy. Default: the calculator's result, or a common energy key.
        {progress}

    Returns:
        `PairInteractions`. Their ``diagnostics`` contain the selected ``terms``, the cross-validated
        ``rmse_meV_per_atom`` and ``r2``, the indices of the excluded cells (``left_out``), and the shells that the
        cells cannot resolve (``hidden_shells``).

    Example:
        >>> import numpy as np, sroase as sro
        >>> cells = [sro.build_lattice("bcc", 3, "MoTa") for _ in range(12)]
        >>> for seed, atoms in enumerate(cells):
        ...     atoms.symbols = np.random.default_rng(seed).choice(["Mo", "Ta"], len(atoms))
        ...     atoms.info["energy"] = sro.NIMMCalculator({"Mo-Ta": [0.04, -0.01]}).get_potential_energy(atoms)
        >>> sro.fit_energies(cells, "MoTa", lattice="bcc")["Mo-Ta"].round(6).tolist()
        [0.04, -0.01]
    """
    if isinstance(structures, str | os.PathLike):
        structures = read_calculations([structures])
    if isinstance(structures, Atoms) or not isinstance(structures, Iterable):
        raise InputError("`structures` must be several structures: pass a list, a path or sroase.iread(path).")
    fractions = parse_alloy(composition)
    term_options = TermOptions(None if shells is None else validate_integer("shells", shells, 1, MAX_SHELLS), many_body)
    unit_cell = build_lattice(lattice, 1, fractions) if isinstance(lattice, str) else as_atoms(lattice)
    all_shells = find_candidate_shells(unit_cell, shells, ShellOptions(sites=select_sites(unit_cell, sites)))
    report = ExclusionReport()
    frames = iter_relaxation_minima(_iter_atoms(structures, progress), key, float(all_shells.radii[0]), report)
    cells = collect_usable_cells(frames, unit_cell, all_shells, tuple(fractions), key, report)
    _check_cell_count(len(cells), term_options, len(fractions), report)

    basis = build_candidate_basis(
        fractions,
        unit_cell,
        all_shells,
        cluster_count=int(np.clip(len(cells) / _CELLS_PER_CLUSTER, *_CLUSTER_COUNT_RANGE)),
    )
    if not all(cell.shells.uniform for cell in cells):
        basis = add_site_terms(basis, find_bulk_coordination(all_shells))
    data = build_regression_data(cells, basis, all_shells)
    coverage = describe_composition_range(tuple(fractions), data.free_columns[:, : len(fractions)])
    if problem := find_composition_problem(coverage, fractions):
        raise InputError(f"{problem} Add cells near that composition.")
    for min_residual in (MIN_OUTLIER_RESIDUAL, MIN_OUTLIER_RESIDUAL_POOR_FIT):
        is_outlier = find_energy_outliers(data, min_residual)
        if is_outlier.any():
            reason = "have an outlier energy (possibly failed jobs)"
            report.excluded_by_reason[reason] += [cell.input_index for cell in compress(cells, is_outlier)]
            cells, data = list(compress(cells, ~is_outlier)), data.select_cells(~is_outlier)
            _check_cell_count(len(cells), term_options, len(fractions), report)
        if is_outlier.any() or min_residual == MIN_OUTLIER_RESIDUAL:
            aliased_columns, fit = _find_aliased_columns(data), select_model(data, term_options)
        if fit.r2[1] >= POOR_R2:
            break
    _check_total_energies(cells, fit)
    shell_count, aliased_shells = fit.selected_basis.shells, _find_aliased_shells(aliased_columns, basis)
    fit = fit.annotate(
        *report.format_notes(),
        *(
            _describe_aliased_shell(shell, parent_shells) + " It is set to zero."
            for shell, parent_shells in aliased_shells.items()
            if shell <= shell_count
        ),
        *_describe_undetermined_pairs(aliased_columns, basis),
        left_out=report.excluded_indices,
        hidden_shells={
            shell: parent_shells
            for shell, parent_shells in aliased_shells.items()
            if shell <= shell_count + _EXTRA_REPORTED_SHELLS
        },
        cells=len(cells),
        atoms=round(np.median([len(cell.atoms) for cell in cells])),
    )
    remedy = "Check that all cells have the same calculation settings. Add cells, or fit those near the composition."
    fit = annotate_poor_fit(fit, "these energies", remedy)
    interactions = fit.to_interactions(
        all_shells, {"method": "finished calculations", "composition": fractions} | coverage
    )
    interactions.notes += tuple(
        _describe_aliased_shell(shell, parent_shells)
        for shell, parent_shells in aliased_shells.items()
        if shell_count < shell <= shell_count + _EXTRA_REPORTED_SHELLS and parent_shells
    )
    interactions.notes += ("Energies at 0 K and their error bars omit thermal expansion and vibrations.",)
    return interactions


def _iter_atoms(structures: Iterable[Any], progress: Progress | None) -> Iterator[Atoms]:
    advance_progress = create_progress_counter(progress, "cells", None)
    for structure in structures:
        yield convert_entry(structure.as_dict()) if hasattr(structure, "uncorrected_energy") else as_atoms(structure)
        advance_progress()


def _check_cell_count(cell_count: int, term_options: TermOptions, species_count: int, report: ExclusionReport) -> None:
    shell_count = term_options.shells or BASE_SHELL_COUNT
    required_count = shell_count * species_count * (species_count - 1) // 2 + species_count + MIN_EXCESS_CELLS
    if cell_count < required_count:
        cause = f"{cell_count} cells are too few for {shell_count} shells, which need {required_count}."
        raise InputError(
            " ".join([cause, *report.format_notes(), "Add cells, check the lattice, or decrease `shells`."])
        )


def build_regression_data(cells: list[MappedCell], basis: Basis, all_shells: Shells) -> RegressionData:
    """Return the regression data per site. Composition and species-independent surface energies are nuisance terms."""
    rows, free_rows = [], []
    for cell in cells:
        terms, types = (
            CellExpansion(basis, cell.atoms, cell.shells),
            encode_site_species(cell.atoms, cell.shells.sites, basis.species),
        )
        rows.append(np.r_[cell.energy, terms.compute_features(types[None])[0]] / len(types))
        free_rows.append(
            np.r_[np.bincount(types, minlength=terms.species_count) / len(types), terms.site_features.mean(axis=0)]
        )
    table = np.array(rows)
    concentration_offsets = np.array(free_rows)[:, 1 : len(basis.species)] - [*basis.composition.values()][1:]
    monomials = []
    for degree in range(2, _MAX_COMPOSITION_DEGREE + 1):
        factor_indices = [*combinations_with_replacement(range(concentration_offsets.shape[1]), degree)]
        if np.ptp(concentration_offsets, axis=0).any() and len(factor_indices) <= _MAX_MONOMIALS:
            monomials.append(concentration_offsets[:, factor_indices].prod(axis=-1))
    return RegressionData(basis, all_shells.radii, table[:, 1:], table[:, 0], np.array(free_rows), monomials)


def _find_aliased_columns(data: RegressionData) -> dict[int, np.ndarray]:
    """Map each linearly dependent pair column to the columns that it depends on, unless too few cells are the cause."""
    bond_columns = data.design[:, : data.basis.pair_column_count]
    is_independent, aliased_columns = find_independent_columns(bond_columns, data.independent_free_columns), {}
    for column in np.flatnonzero(~is_independent).tolist():
        earlier_columns = np.flatnonzero(is_independent[:column])
        regressors = np.c_[bond_columns[:, earlier_columns], data.independent_free_columns, np.ones(len(bond_columns))]
        if regressors.shape[1] < len(bond_columns):
            weights = np.linalg.lstsq(regressors, bond_columns[:, column], rcond=None)[0]
            aliased_columns[column] = earlier_columns[np.abs(weights[: len(earlier_columns)]) > 1e-4]
    for column, (label, _, _) in enumerate(iter_pairs(data.basis.species, like=False)):
        if column in aliased_columns and VACANCY not in label.split("-"):
            raise InputError(
                f"These cells cannot determine V of {label}: its bond count is a linear function of composition. Add "
                "cells with other configurations."
            )
    return aliased_columns


def _find_aliased_shells(aliased_columns: dict[int, np.ndarray], basis: Basis) -> dict[int, list[int]]:
    """Map each aliased shell to the shells that it depends on. Shells are numbered from 1."""
    column_shells = basis.term_indices + 1
    is_vacancy_pair = [VACANCY in label.split("-") for label, _, _ in iter_pairs(basis.species, like=False)]
    return {
        int(column_shells[column]): sorted({*column_shells[parent_columns].tolist()} - {column_shells[column]})
        for column, parent_columns in aliased_columns.items()
        if not is_vacancy_pair[column % len(is_vacancy_pair)]
    }


def _describe_undetermined_pairs(aliased_columns: dict[int, np.ndarray], basis: Basis) -> list[str]:
    pair_labels = [label for label, _, _ in iter_pairs(basis.species, like=False)]
    return [
        (
            f"No cell has adjacent vacancies, so V of {label} is set to zero. Other V of X are relative to it. They "
            "determine the preferred neighbors of a vacancy, but not the vacancy-vacancy interaction."
        )
        for column, label in enumerate(pair_labels)
        if column in aliased_columns
    ]


def _check_total_energies(cells: list[MappedCell], fit: FitResult) -> None:
    """Raise `InputError` if the energies are constant or appear to be per atom."""
    energies = np.array([cell.energy for cell in cells])
    atom_count = np.median([len(cell.atoms) for cell in cells])
    if not np.ptp(energies):
        raise InputError(f"Every cell has the energy {energies[0]:g} eV. Select the total energy with `key`.")
    is_atomic_scale = _METAL_ENERGY_RANGE[0] < energies.min() and energies.max() < _METAL_ENERGY_RANGE[1]
    if is_atomic_scale and (np.abs(fit.values).max() * atom_count < _MAX_TYPICAL_V or fit.r2[1] < POOR_R2):
        raise InputError(
            f"Cells of about {atom_count:.0f} atoms have energies near {energies.mean():.1f} eV, which look like "
            "eV/atom. Pass the total energy of each cell."
        )


def _describe_aliased_shell(shell: int, parent_shells: list[int]) -> str:
    alias = (
        f"shell {' and '.join(map(str, parent_shells))}, whose V includes it" if parent_shells else "their composition"
    )
    return f"These cells cannot distinguish shell {shell} from {alias}. Use larger cells to resolve it."
