"""Preparation of training structures: grouping of relaxation steps, and mapping onto the ideal lattice."""

import numbers
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.warning import capture_warnings
from sroase.io.vasp_status import FAILURE
from sroase.lattice.bonds import check_lattice_preserved
from sroase.lattice.reference import OffLatticeError, match_lattice
from sroase.lattice.shells import Shells, find_shells
from sroase.lattice.vacuum import check_vacuum
from sroase.structure.composition import VACANCY
from sroase.structure.conversion import drop_vacancy_markers
from sroase.structure.sites import list_site_species

SOURCE_INFO_KEY = "sroase_source"  # Key in `info` of the name that messages use instead of the structure's index.

_ENERGY_KEYS = ("energy", "free_energy", "ref_energy", "dft_energy", "total_energy")  # In `info`, case-insensitive.
_MAX_LISTED_CELLS = 50  # Per note.
_MAX_STEP_DISPLACEMENT = 0.3  # In bond lengths, between consecutive frames of one relaxation.
_MAX_STEP_STRAIN = 0.1  # Of the cell, between consecutive frames of one relaxation.


class TrainingFrame(NamedTuple):
    """An input structure, its energy in eV (NaN if missing), and its index in the input."""

    atoms: Atoms
    energy: float
    input_index: int


class MappedCell(NamedTuple):
    """A `TrainingFrame` on its ideal sites. Empty sites hold markers if the alloy has vacancies."""

    atoms: Atoms
    shells: Shells
    energy: float
    input_index: int


@dataclass
class ExclusionReport:
    """The structures that were merged or excluded. ``excluded_by_reason`` maps a phrase to input indices."""

    structure_names: list[str] = field(default_factory=list)
    excluded_by_reason: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    merged_step_count: int = 0
    periodic_count: int = 0  # Structures with pbc=False that are treated as periodic.

    @property
    def excluded_indices(self) -> list[int]:
        """The input indices of all excluded structures."""
        return sorted(index for indices in self.excluded_by_reason.values() for index in indices)

    def format_notes(self) -> list[str]:
        """Return one message per kind of merged or excluded structure."""
        cell_count, notes = len(self.structure_names) - self.merged_step_count, []
        if self.merged_step_count:
            notes.append(
                f"The {len(self.structure_names)} structures are {cell_count} configurations. The steps of one "
                "relaxation are merged into one cell, with their lowest energy."
            )
        if self.periodic_count:
            notes.append(
                f"{self.periodic_count} structures have pbc=False and bonds across their cell boundaries, so they are "
                "treated as periodic, as in GPUMD. If they are clusters, add vacuum around them."
            )
        for reason, indices in self.excluded_by_reason.items():
            listed_names = [self.structure_names[index] for index in sorted(indices)[:_MAX_LISTED_CELLS]] + (
                ["..."] if len(indices) > _MAX_LISTED_CELLS else []
            )
            suffix = " (zero-based indices)" if listed_names[0].isdigit() else ""
            notes.append(
                f"{len(indices)} of {cell_count} cells {reason}, and are excluded: {', '.join(listed_names)}{suffix}."
            )
        return notes


def _get_energy(atoms: Atoms, energy_key: str | None) -> float:
    if FAILURE in atoms.info:
        return np.nan
    stored_values = {name.lower(): value for name, value in atoms.info.items()} | getattr(atoms.calc, "results", {})
    value = next(
        (
            stored_values[name]
            for name in (_ENERGY_KEYS if energy_key is None else [energy_key.lower()])
            if name in stored_values
        ),
        None,
    )
    return float(value) if isinstance(value, numbers.Real) and np.isfinite(float(value)) else np.nan


def _is_next_step(previous: Atoms, current: Atoms, bond_length: float) -> bool:
    """Return whether ``current`` follows ``previous`` in the same relaxation."""
    if not np.array_equal(previous.numbers, current.numbers):
        return False
    cell = previous.cell.complete()
    displacements = current.get_scaled_positions(wrap=False) - previous.get_scaled_positions(wrap=False)
    displacements -= np.round(displacements) * previous.pbc
    strain = np.linalg.solve(cell, current.cell.complete()) - np.eye(3)
    return bool(
        np.abs(strain).max() < _MAX_STEP_STRAIN
        and np.linalg.norm(displacements @ cell, axis=1).max() < _MAX_STEP_DISPLACEMENT * bond_length
    )


def iter_relaxation_minima(
    structures: Iterable[Atoms], energy_key: str | None, bond_length: float, report: ExclusionReport
) -> Iterator[TrainingFrame]:
    """Yield the lowest-energy frame of each sequence of frames that forms one relaxation."""
    lowest_frame, previous = None, Atoms()
    for index, atoms in enumerate(structures):
        frame = TrainingFrame(atoms, _get_energy(atoms, energy_key), index)
        report.structure_names.append(str(atoms.info.get(SOURCE_INFO_KEY, index)))
        if lowest_frame is not None and _is_next_step(previous, atoms, bond_length):
            report.merged_step_count += 1
            lowest_frame = (
                frame if frame.energy <= lowest_frame.energy or np.isnan(lowest_frame.energy) else lowest_frame
            )
        else:
            if lowest_frame is not None:
                yield lowest_frame
            lowest_frame = frame
        previous = atoms
    if lowest_frame is not None:
        yield lowest_frame


def _map_to_lattice(
    frame: TrainingFrame, unit_cell: Atoms, shells: Shells, species: tuple[str, ...]
) -> MappedCell | None:
    """Return ``frame`` on its ideal sites, or None if it does not match the lattice."""
    atoms = drop_vacancy_markers(frame.atoms)
    try:
        match = match_lattice(atoms, unit_cell)
    except OffLatticeError:
        return None
    deformation = np.linalg.solve(match.sites.cell.complete(), atoms.cell.complete())
    if (match.site < 0).any() or check_lattice_preserved(match.displacements, deformation, shells.radii[0]):
        return None
    ideal_atoms = Atoms(numbers=atoms.numbers, positions=match.positions, cell=match.sites.cell, pbc=atoms.pbc)
    vacant_positions = np.delete(match.sites.positions, match.site, axis=0)
    if (
        VACANCY in species
        and len(vacant_positions)
        and not (atoms.pbc.all() and check_vacuum(ideal_atoms) and shells.uniform)
    ):
        ideal_atoms += Atoms([VACANCY] * len(vacant_positions), vacant_positions)
    sites = np.flatnonzero(np.isin(ideal_atoms.numbers, Atoms(species).numbers))
    try:
        with capture_warnings(silent=True):
            cell_shells = find_shells(ideal_atoms, sites=sites, cutoffs=shells.cutoffs.tolist())
    except InputError:  # The cell has too few alloy atoms to fill the shells.
        return None
    if len(shells.sites) < len(unit_cell):  # Antisite atoms change the site count or the coordination.
        is_fully_occupied = len(ideal_atoms) == len(match.sites)
        has_antisites = is_fully_occupied and len(ideal_atoms) * len(shells.sites) != len(sites) * len(unit_cell)
        if has_antisites or cell_shells.degrees()[:, 0].max() > shells.degrees()[:, 0].max():
            return None
    return MappedCell(ideal_atoms, cell_shells, frame.energy, frame.input_index)


def _map_with_inferred_pbc(
    frame: TrainingFrame, unit_cell: Atoms, shells: Shells, species: tuple[str, ...], report: ExclusionReport
) -> MappedCell | None:
    """Map ``frame`` to the lattice, as periodic if ``pbc`` is false but bonds cross the cell boundaries."""
    cell = _map_to_lattice(frame, unit_cell, shells, species)
    if frame.atoms.pbc.all() or frame.atoms.cell.rank < 3 or not unit_cell.pbc.all():
        return cell
    periodic_atoms = frame.atoms.copy()
    periodic_atoms.pbc = True
    periodic_cell = _map_to_lattice(frame._replace(atoms=periodic_atoms), unit_cell, shells, species)
    if periodic_cell is None or (cell and periodic_cell.shells.coordination[0] <= cell.shells.coordination[0]):
        return cell
    if frame.atoms.pbc.any():
        raise InputError(
            f"Structure {report.structure_names[frame.input_index]} has pbc={frame.atoms.pbc.tolist()}, but no "
            "vacuum along an axis "
            "that is not periodic. Set pbc=True if it was calculated as periodic, or add vacuum if it is a slab."
        )
    report.periodic_count += 1
    return periodic_cell


def collect_usable_cells(
    frames: Iterable[TrainingFrame],
    unit_cell: Atoms,
    shells: Shells,
    species: tuple[str, ...],
    energy_key: str | None,
    report: ExclusionReport,
) -> list[MappedCell]:
    """Return the distinct configurations among ``frames`` that have an energy and match ``unit_cell``."""
    allowed_species = {
        *species,
        *list_site_species(unit_cell, np.delete(np.arange(len(unit_cell)), shells.sites)),
        VACANCY,
    }
    cells: dict[bytes, MappedCell] = {}
    frames_without_energy: list[TrainingFrame] = []
    for frame in frames:
        if FAILURE in frame.atoms.info:
            report.excluded_by_reason[frame.atoms.info[FAILURE]].append(frame.input_index)
        elif np.isnan(frame.energy):
            frames_without_energy.append(frame)
        elif not frame.atoms.symbols.species() <= allowed_species:
            report.excluded_by_reason["contain other elements"].append(frame.input_index)
        elif (cell := _map_with_inferred_pbc(frame, unit_cell, shells, species, report)) is None:
            report.excluded_by_reason["left the lattice"].append(frame.input_index)
        else:  # A training set may list the steps of a relaxation in any order.
            ideal_atoms = cell.atoms
            scaled_positions = ideal_atoms.get_scaled_positions()
            grid_positions = np.round((scaled_positions - scaled_positions[0]) * 720) % 720
            cell_parameters = ideal_atoms.cell.cellpar().round(2)
            fingerprint = np.r_[ideal_atoms.numbers, grid_positions.ravel(), cell_parameters].tobytes()
            report.merged_step_count += fingerprint in cells
            if fingerprint not in cells or cell.energy <= cells[fingerprint].energy:
                cells[fingerprint] = cell
    if frames_without_energy and not cells and not report.excluded_by_reason:
        info_keys = ", ".join(name for name in frames_without_energy[0].atoms.info if name != SOURCE_INFO_KEY) or "none"
        raise InputError(
            f"Structure {report.structure_names[frames_without_energy[0].input_index]} has no "
            f"{energy_key or 'energy'}. Pass "
            "completed calculations (vasprun.xml, OUTCAR or extxyz), or set `key` to the entry of atoms.info with "
            f"the energy ({info_keys})."
        )
    if frames_without_energy:
        report.excluded_by_reason[f"have no {energy_key or 'energy'} (possibly failed jobs)"] = [
            frame.input_index for frame in frames_without_energy
        ]
    return list(cells.values())
