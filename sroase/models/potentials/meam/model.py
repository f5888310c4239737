"""The compiled MEAM model, which stores the density moments of each atom and the screening of each bond.

The moments are real spherical harmonics, normalized so that their squares sum to the squared partial densities.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.jit import njit_inline, njit_internal, njit_no_alloc, prefetch
from sroase.dynamics.evaluator import Evaluator
from sroase.models.metropolis import TrialBatch, make_metropolis_loop
from sroase.models.model import Setting
from sroase.models.potentials.meam.bonds import (
    MEAMBonds,
    compute_screening_range,
    find_unscreened_bonds,
    group_bonds_by_atom,
)
from sroase.models.potentials.meam.tables import (
    KNOT_COUNT,
    MEAMTables,
    compute_angular_factor,
    compute_cutoff_function,
    insert_vacancy,
    read_meam_tables,
)
from sroase.models.potentials.model import BondUndoLog, LocalModel
from sroase.models.potentials.splines import evaluate_spline, fit_cubic_splines, locate_interval
from sroase.models.potentials.verlet_list import NeighborListCSR, VerletList
from sroase.structure.composition import VACANCY

# The columns of an atom's row: 1 + 3 + 5 + 7 moments, the numerators and the denominators of the three weights t, the
# embedding energy, and a flag that is 1 while the row is in the undo log.
_T, _T_NORM, _ENERGY, _LOGGED, _ROW_SIZE = 16, 19, 22, 23, 24
_MIN_DENSITY = 1e-12  # A smaller density is rounding error.
_MIN_DIMER_LENGTH = 0.7  # angstrom


class MEAMState(NamedTuple):
    """Atom n terminates or can screen the bonds ``atom_bonds[offsets[n] : offsets[n + 1]]``."""

    kinds: np.ndarray
    atom_rows: np.ndarray  # (N, _ROW_SIZE)
    bond_rows: np.ndarray  # (B, 3): the screening and the kinds of both ends, as included in the moments
    offsets: np.ndarray
    atom_bonds: np.ndarray
    bonds: MEAMBonds
    tables: MEAMTables


@njit_inline
def _compute_embedding_energy(atom_rows: np.ndarray, tables: MEAMTables, atom: np.uint32, kind: np.uint8) -> float:
    if atom_rows[atom, 0] < _MIN_DENSITY:
        return 0.0
    gamma = 0.0
    for order in range(3):
        weight, squared_density = tables.t[kind, order], 0.0
        if tables.averages_t:
            norm = atom_rows[atom, _T_NORM + order]
            weight = atom_rows[atom, _T + order] / norm if abs(norm) > _MIN_DENSITY else 0.0
        for moment in range((order + 1) * (order + 1), (order + 2) * (order + 2)):
            squared_density += atom_rows[atom, moment] * atom_rows[atom, moment]
        gamma += weight * squared_density
    factor = compute_angular_factor(
        gamma / (atom_rows[atom, 0] * atom_rows[atom, 0]), tables.g_form[kind], tables.smoothing
    )
    density = atom_rows[atom, 0] * factor / tables.background[kind]
    if density > 0:
        return tables.embedding_scale[kind] * density * np.log(density)
    return -tables.embedding_scale[kind] * density if tables.linear_below_zero else 0.0


@njit_inline
def _log_atom(atom_rows: np.ndarray, log: BondUndoLog, atom: np.uint32) -> None:
    if atom_rows[atom, _LOGGED] == 0:
        log_index = np.uint32(log.counts[0])
        for column in range(_ROW_SIZE):
            log.atom_rows[log_index, column] = atom_rows[atom, column]
        log.atom_indices[log_index], log.counts[0], atom_rows[atom, _LOGGED] = atom, log_index + 1, 1


@njit_inline
def _add_moments(row: np.ndarray, x: float, y: float, z: float, densities: tuple[float, float, float, float]) -> None:
    zeroth, first, second, third = densities
    planar, polar = x * x - y * y, 5 * z * z - 1
    row[0] += zeroth
    row[1] += first * x
    row[2] += first * y
    row[3] += first * z
    row[4] += second * 2**0.5 * (x * y)
    row[5] += second * 2**0.5 * (x * z)
    row[6] += second * 2**0.5 * (y * z)
    row[7] += second * (1 / 2) ** 0.5 * planar
    row[8] += second * (1 / 6) ** 0.5 * (3 * z * z - 1)
    row[9] += third * (1 / 10) ** 0.5 * (z * (polar - 2))
    row[10] += third * (3 / 20) ** 0.5 * (x * polar)
    row[11] += third * (3 / 20) ** 0.5 * (y * polar)
    row[12] += third * 6**0.5 * (x * y * z)
    row[13] += third * (3 / 2) ** 0.5 * (z * planar)
    row[14] += third / 2 * (x * (planar - 2 * y * y))
    row[15] += third / 2 * (y * (planar + 2 * x * x))


@njit_inline
def _evaluate_densities(
    radial: np.ndarray, index: np.uint32, offset: float, kind: int, screening: float
) -> tuple[float, ...]:
    """The four partial densities that an atom of ``kind`` contributes, times ``screening``."""
    return (
        screening * evaluate_spline(radial, index, 4 * kind, offset),
        screening * evaluate_spline(radial, index, 4 * kind + 1, offset),
        screening * evaluate_spline(radial, index, 4 * kind + 2, offset),
        screening * evaluate_spline(radial, index, 4 * kind + 3, offset),
    )


@njit_inline
def _update_bond(state: MEAMState, log: BondUndoLog, bond: np.uint32) -> float:
    """Update one bond and the moments of its ends for the current kinds. Returns the change in its pair energy."""
    atom_rows, tables, bonds, bond_rows = state.atom_rows, state.tables, state.bonds, state.bond_rows
    ends, geometry = bonds.ends, bonds.geometry
    kinds = state.kinds[ends[bond, 0]], state.kinds[ends[bond, 1]]
    old_kinds = np.uint8(bond_rows[bond, 1]), np.uint8(bond_rows[bond, 2])
    screening, old_screening = geometry[bond, 4], bond_rows[bond, 0]
    for entry in range(np.uint64(bonds.screener_offsets[bond]), np.uint64(bonds.screener_offsets[bond + np.uint32(1)])):
        triplet = kinds[0], kinds[1], state.kinds[bonds.screeners[entry]]
        screening *= compute_cutoff_function(
            (bonds.c_values[entry] - tables.c_min[triplet]) * tables.inverse_c_width[triplet]
        )
    if screening == old_screening and (screening == 0 or (kinds[0] == old_kinds[0] and kinds[1] == old_kinds[1])):
        return 0.0
    log_index = np.uint32(log.counts[1])
    log.bond_indices[log_index], log.counts[1] = bond, log_index + 1
    for column in range(3):
        log.bond_rows[log_index, column] = bond_rows[bond, column]
    bond_rows[bond, 0], bond_rows[bond, 1], bond_rows[bond, 2] = screening, kinds[0], kinds[1]
    index, offset = locate_interval(geometry[bond, 3] * tables.inverse_length_step, len(tables.radial))
    for end in range(2):
        atom, new_kind, old_kind, sign = ends[bond, end], kinds[1 - end], old_kinds[1 - end], 1 - 2 * end
        if new_kind == old_kind:
            if screening == old_screening:
                continue
            new = _evaluate_densities(tables.radial, index, offset, new_kind, screening - old_screening)
            old = (0.0, 0.0, 0.0, 0.0)
        else:
            new = _evaluate_densities(tables.radial, index, offset, new_kind, screening)
            old = _evaluate_densities(tables.radial, index, offset, old_kind, old_screening)
        _log_atom(atom_rows, log, atom)
        density_change = new[0] - old[0], sign * (new[1] - old[1]), new[2] - old[2], sign * (new[3] - old[3])
        _add_moments(atom_rows[atom], geometry[bond, 0], geometry[bond, 1], geometry[bond, 2], density_change)
        for order in range(3 * tables.averages_t):
            atom_rows[atom, _T + order] += tables.t[new_kind, order] * new[0] - tables.t[old_kind, order] * old[0]
            atom_rows[atom, _T_NORM + order] += (
                tables.t_norm[new_kind, order] * new[0] - tables.t_norm[old_kind, order] * old[0]
            )
    pair_energy = evaluate_spline(tables.pair, index, kinds[0] * len(tables.t) + kinds[1], offset)
    old_pair_energy = evaluate_spline(tables.pair, index, old_kinds[0] * len(tables.t) + old_kinds[1], offset)
    return screening * pair_energy - old_screening * old_pair_energy


@njit_inline
def _fetch_bonds(state: MEAMState, atom: np.uint32) -> None:
    """Prefetch the bonds of ``atom``. They are scattered in memory, and cache misses would double the swap time."""
    bonds = state.bonds
    for entry in range(np.uint64(state.offsets[atom]), np.uint64(state.offsets[atom + np.uint32(1)])):
        bond = state.atom_bonds[entry]
        prefetch(bonds.geometry, bond)
        prefetch(state.bond_rows, bond)
        prefetch(bonds.c_values, bonds.screener_offsets[bond])
        prefetch(bonds.screeners, bonds.screener_offsets[bond])
        prefetch(state.atom_rows, bonds.ends[bond, 0])
        prefetch(state.atom_rows, bonds.ends[bond, 1])


@njit_internal
def _apply_change(
    state: MEAMState, log: BondUndoLog, first: int, first_kind: int, second: int, second_kind: int
) -> float:
    state.kinds[first], state.kinds[second], energy_change = first_kind, second_kind, 0.0
    _fetch_bonds(state, np.uint32(first))
    _fetch_bonds(state, np.uint32(second))
    for step in range(1 + (second != first)):
        atom = np.uint32(second if step else first)
        _log_atom(state.atom_rows, log, atom)
        for entry in range(np.uint64(state.offsets[atom]), np.uint64(state.offsets[atom + np.uint32(1)])):
            energy_change += _update_bond(state, log, state.atom_bonds[entry])
    for log_index in range(np.uint64(log.counts[0])):
        atom = log.atom_indices[log_index]
        energy = _compute_embedding_energy(state.atom_rows, state.tables, atom, state.kinds[atom])
        energy_change += energy - state.atom_rows[atom, _ENERGY]
        state.atom_rows[atom, _ENERGY], state.atom_rows[atom, _LOGGED] = energy, 0
    return energy_change


@njit_inline
def _finish_change(state: MEAMState, log: BondUndoLog, is_accepted: bool) -> None:
    atom_count, bond_count = (0, 0) if is_accepted else (log.counts[0], log.counts[1])
    log.counts[0] = log.counts[1] = 0
    for log_index in range(np.uint64(atom_count)):
        for column in range(_ROW_SIZE):
            state.atom_rows[log.atom_indices[log_index], column] = log.atom_rows[log_index, column]
    for log_index in range(np.uint64(bond_count)):
        for column in range(3):
            state.bond_rows[log.bond_indices[log_index], column] = log.bond_rows[log_index, column]


_metropolis_loop = make_metropolis_loop(_apply_change, _finish_change)


@njit_no_alloc
def _run_trials(state: MEAMState, log: BondUndoLog, batch: TrialBatch) -> tuple[int, int, float]:
    return _metropolis_loop(state, log, batch)


@njit_no_alloc
def _fill_state(state: MEAMState, log: BondUndoLog) -> None:
    """Accumulate every bond. The rows arrive flagged as logged, so that none is copied to ``log``."""
    for bond in range(len(state.bond_rows)):
        log.counts[1] = 0
        _update_bond(state, log, np.uint32(bond))
    for atom in range(len(state.kinds)):
        energy = _compute_embedding_energy(state.atom_rows, state.tables, np.uint32(atom), state.kinds[atom])
        state.atom_rows[atom, _ENERGY], state.atom_rows[atom, _LOGGED] = energy, 0


def _allocate_log(bond_capacity: int) -> BondUndoLog:
    atom_arrays = np.empty(2 * bond_capacity + 2, np.uint32), np.empty((2 * bond_capacity + 2, _ROW_SIZE))
    return BondUndoLog(
        np.zeros(2, np.int64), *atom_arrays, np.empty(bond_capacity, np.uint32), np.empty((bond_capacity, 3))
    )


def _build_state(kinds: np.ndarray, neighbor_list: NeighborListCSR, tables: MEAMTables) -> MEAMState:
    bonds, atom_rows = find_unscreened_bonds(neighbor_list, tables), np.zeros((len(kinds), _ROW_SIZE))
    atom_rows[:, _LOGGED] = 1
    state = MEAMState(
        kinds, atom_rows, np.zeros((len(bonds.ends), 3)), *group_bonds_by_atom(bonds, len(kinds)), bonds, tables
    )
    _fill_state(state, _allocate_log(1))
    return state


def _tabulate_pair_energies(evaluator: Evaluator, elements: list[str], tables: MEAMTables) -> np.ndarray:
    """Splines of the pair energies: the dimer energies from LAMMPS, minus their embedding energies.

    This avoids reimplementing the reference structures by which MEAM defines them.
    """
    lengths = np.arange(KNOT_COUNT) / tables.inverse_length_step
    knots = np.flatnonzero((lengths > _MIN_DIMER_LENGTH) & (lengths < tables.cutoff))
    pairs = np.array([*combinations_with_replacement(range(len(elements)), 2)], dtype=np.uint8)
    kinds = np.repeat(pairs, len(knots), axis=0).ravel()
    grid_size, cutoff = int(np.cbrt(len(kinds) / 2)) + 1, compute_screening_range(tables) * tables.cutoff
    positions = np.indices((grid_size,) * 3).reshape(3, -1).T.repeat(2, axis=0)[: len(kinds)] * cutoff * [2.1, 1.1, 1.1]
    positions[1::2, 0] += np.tile(lengths[knots], len(pairs))
    dimers = Atoms(numbers=Atoms(elements).numbers[kinds], positions=positions)
    embedding_energies = _build_state(kinds, VerletList(cutoff).get_neighbor_list(dimers, None), tables).atom_rows[
        :, _ENERGY
    ]
    half_pair_energies = Evaluator(evaluator.calc).calculate_atomic_energies(dimers) - embedding_energies
    pair_energies = half_pair_energies.reshape(len(pairs), len(knots), 2).sum(axis=2)
    cutoff_arguments = (tables.cutoff - lengths[knots]) / tables.cutoff_width
    pair_energies /= [compute_cutoff_function.py_func(x) for x in cutoff_arguments]  # type: ignore[attr-defined]
    values = np.empty((len(elements), len(elements), KNOT_COUNT))
    values[pairs[:, 0], pairs[:, 1]] = values[pairs[:, 1], pairs[:, 0]] = np.pad(
        pair_energies, [(0, 0), (knots[0], KNOT_COUNT - 1 - knots[-1])], mode="reflect", reflect_type="odd"
    )
    return fit_cubic_splines(values.reshape(-1, KNOT_COUNT))


class MeamModel(LocalModel):
    """The LAMMPS pair style ``meam``."""

    route = "compiled MEAM"
    passes_per_segment = 8

    def __init__(self, setting: Setting, evaluator: Evaluator) -> None:
        super().__init__(setting, evaluator)
        elements = [symbol for symbol in self.elements if symbol != VACANCY]
        tables = read_meam_tables(self.calc, elements)
        self._tables = tables._replace(pair=_tabulate_pair_energies(evaluator, elements, tables))
        if VACANCY in self.elements:
            self._tables = insert_vacancy(self._tables, self.elements.index(VACANCY))
        self.cutoff = compute_screening_range(tables) * tables.cutoff

    def build_state(self) -> None:
        vars(self).pop("_state", None)  # Frees the old state before the new one is allocated.
        self._state = _build_state(self.kinds, self.list_neighbors(), self._tables)
        self._log_capacity = 2 * int(np.diff(self._state.offsets).max()) + 1

    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        return _run_trials(self._state, _allocate_log(self._log_capacity), batch)
