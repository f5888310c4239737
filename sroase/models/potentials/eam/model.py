"""The compiled EAM model, which stores the electron density and the embedding energy of each atom."""

from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_inline, njit_internal, njit_no_alloc
from sroase.core.threads import map_chunks
from sroase.dynamics.evaluator import Evaluator
from sroase.models.metropolis import TrialBatch, make_metropolis_loop
from sroase.models.model import Setting
from sroase.models.potentials.eam.tables import EAMTables, read_eam_tables
from sroase.models.potentials.model import BondUndoLog, LocalModel
from sroase.models.potentials.splines import evaluate_spline, locate_interval
from sroase.models.potentials.verlet_list import NeighborListCSR
from sroase.structure.composition import VACANCY

# Distances are stored as uint32 fractions of the cutoff, with a resolution of 1e-9 angstrom.
_DISTANCE_LEVELS = 2.0**32 - 1
_CHUNK_SIZE = 4000  # Atoms per thread task.
_EXTRA_CAPACITY = 3  # Capacity per atom beyond the largest neighbor count so far.


class EAMState(NamedTuple):
    """``neighbors[n, : counts[n]]`` holds the index and the quantized distance of each neighbor of atom n."""

    kinds: np.ndarray
    atom_rows: np.ndarray  # (N, 3): the density, the embedding energy, and the memory of ``kinds``
    counts: np.ndarray
    neighbors: np.ndarray
    tables: EAMTables


@njit_inline
def _compute_embedding_energy(tables: EAMTables, kind: int, density: float) -> float:
    """The embedding energy in eV, extrapolated linearly beyond the table."""
    table = tables.embedding
    index, offset = locate_interval(density * tables.inverse_density_step, len(table))
    energy = evaluate_spline(table, index, kind, offset)
    if density > tables.max_density:
        slope = table[index, kind, 1] + 2 * table[index, kind, 2] + 3 * table[index, kind, 3]
        energy += slope * tables.inverse_density_step * (density - tables.max_density)
    return energy


@njit_no_alloc
def _load_atoms(
    state: EAMState,
    neighbor_list: NeighborListCSR,
    point_indices: np.ndarray,
    squared_distances: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the state of the atoms from ``start`` to ``stop``. An atom that exceeds the capacity gets only its count."""
    tables, points, neighbors, kinds = state.tables, neighbor_list.points, state.neighbors, state.kinds
    for atom in range(start, stop):
        x, y, z, count = points[atom, 0], points[atom, 1], points[atom, 2], 0
        for entry in range(np.uint64(neighbor_list.offsets[atom]), np.uint64(neighbor_list.offsets[atom + 1])):
            point = neighbor_list.neighbors[entry]
            squared_distance = (points[point, 0] - x) ** 2 + (points[point, 1] - y) ** 2 + (points[point, 2] - z) ** 2
            point_indices[np.uint64(count)], squared_distances[np.uint64(count)] = point, squared_distance
            count += squared_distance < tables.cutoff**2
        state.counts[atom], density = count, 0.0
        for entry in range(np.uint64(count if count <= neighbors.shape[1] else 0)):
            neighbor, distance = neighbor_list.atom_indices[point_indices[entry]], np.sqrt(squared_distances[entry])
            neighbors[atom, entry, 0] = neighbor
            neighbors[atom, entry, 1] = np.uint32(distance * (_DISTANCE_LEVELS / tables.cutoff) + 0.5)
            index, offset = locate_interval(distance * tables.inverse_length_step, len(tables.radial))
            density += evaluate_spline(
                tables.radial, index, tables.density_columns[kinds[neighbor], kinds[atom]], offset
            )
        state.atom_rows[atom, 0] = density
        state.atom_rows[atom, 1] = _compute_embedding_energy(tables, kinds[atom], density)


@njit_inline
def _add_density(
    state: EAMState, log: BondUndoLog, log_index: np.uint64, atom: np.uint32, density_change: float
) -> float:
    """Log ``atom`` and add ``density_change`` to its density. Returns the change in its embedding energy."""
    old_density, old_energy = state.atom_rows[atom, 0], state.atom_rows[atom, 1]
    log.atom_indices[log_index], log.atom_rows[log_index, 0] = atom, old_density
    log.atom_rows[log_index, 1] = old_energy
    new_energy = _compute_embedding_energy(state.tables, state.kinds[atom], old_density + density_change)
    state.atom_rows[atom, 0], state.atom_rows[atom, 1] = old_density + density_change, new_energy
    return new_energy - old_energy


@njit_internal
def _update_atom(state: EAMState, log: BondUndoLog, atom: np.uint32, new_kind: np.uint8) -> float:
    """Change the kind of one atom. Returns the energy change in eV."""
    tables, kinds = state.tables, state.kinds
    radial, density_columns, pair_columns = tables.radial, tables.density_columns, tables.pair_columns
    distance_unit = tables.cutoff / _DISTANCE_LEVELS
    old_kind, log_index = kinds[atom], np.uint64(log.counts[0])
    energy_change = central_density_change = 0.0
    for entry in range(np.uint64(state.counts[atom])):
        neighbor, distance = state.neighbors[atom, entry, 0], state.neighbors[atom, entry, 1] * distance_unit
        index, offset = locate_interval(distance * tables.inverse_length_step, len(radial))
        old_neighbor_kind = new_neighbor_kind = kinds[neighbor]
        bond_weight = 1.0
        if neighbor == atom:  # A periodic image changes with its atom, and their bond is listed twice.
            new_neighbor_kind, bond_weight = new_kind, 0.5
        else:
            neighbor_density_change = evaluate_spline(
                radial, index, density_columns[new_kind, new_neighbor_kind], offset
            )
            neighbor_density_change -= evaluate_spline(
                radial, index, density_columns[old_kind, new_neighbor_kind], offset
            )
            energy_change += _add_density(state, log, log_index, neighbor, neighbor_density_change)
            log_index += np.uint64(1)
        pair_change = evaluate_spline(radial, index, pair_columns[new_kind, new_neighbor_kind], offset)
        pair_change -= evaluate_spline(radial, index, pair_columns[old_kind, old_neighbor_kind], offset)
        energy_change += bond_weight * pair_change / distance
        if density_columns[new_neighbor_kind, new_kind] != density_columns[old_neighbor_kind, old_kind]:
            new_density = evaluate_spline(radial, index, density_columns[new_neighbor_kind, new_kind], offset)
            old_density = evaluate_spline(radial, index, density_columns[old_neighbor_kind, old_kind], offset)
            central_density_change += new_density - old_density
    kinds[atom], log.counts[0] = new_kind, log_index + np.uint64(1)
    return energy_change + _add_density(state, log, log_index, atom, central_density_change)


@njit_inline
def _apply_change(
    state: EAMState, log: BondUndoLog, first: int, first_kind: int, second: int, second_kind: int
) -> float:
    """Change the two atoms in sequence, which is exact also if they have common neighbors."""
    log.counts[0] = 0
    energy_change = _update_atom(state, log, np.uint32(first), np.uint8(first_kind))
    if second != first:
        energy_change += _update_atom(state, log, np.uint32(second), np.uint8(second_kind))
    return energy_change


@njit_inline
def _finish_change(state: EAMState, log: BondUndoLog, is_accepted: bool) -> None:
    """Restore the logged rows in reverse order if the trial is rejected."""
    for step in range(0 if is_accepted else log.counts[0]):
        entry = np.uint32(log.counts[0] - 1 - step)
        state.atom_rows[log.atom_indices[entry], 0] = log.atom_rows[entry, 0]
        state.atom_rows[log.atom_indices[entry], 1] = log.atom_rows[entry, 1]


_metropolis_loop = make_metropolis_loop(_apply_change, _finish_change)


@njit_no_alloc
def _run_trials(state: EAMState, log: BondUndoLog, batch: TrialBatch) -> tuple[int, int, float]:
    return _metropolis_loop(state, log, batch)


def _insert_vacancy(tables: EAMTables, kind: int) -> EAMTables:
    """``tables`` with an additional element at the index ``kind``, all of whose functions are zero."""
    zero_function = tables.radial.shape[1]

    def extend_map(indices: np.ndarray) -> np.ndarray:
        return np.insert(np.insert(indices, kind, zero_function, axis=0), kind, zero_function, axis=1)

    return tables._replace(
        embedding=np.insert(tables.embedding, kind, 0, axis=1),
        radial=np.insert(tables.radial, zero_function, 0, axis=1),
        density_columns=extend_map(tables.density_columns),
        pair_columns=extend_map(tables.pair_columns),
    )


class EamModel(LocalModel):
    """The LAMMPS pair styles ``eam``, ``eam/alloy`` and ``eam/fs``."""

    route = "compiled EAM"
    passes_per_segment = 4

    def __init__(self, setting: Setting, evaluator: Evaluator) -> None:
        super().__init__(setting, evaluator)
        elements = [symbol for symbol in self.elements if symbol != VACANCY]
        self._tables = read_eam_tables(self.calc, self.calc.get_pair_style(), elements)
        if VACANCY in self.elements:
            self._tables = _insert_vacancy(self._tables, self.elements.index(VACANCY))
        self.cutoff = self._tables.cutoff
        # Each kind is stored in its atom's row. In a packed byte array, distant atoms would occupy one cache line, and
        # the threads would suffer from false sharing.
        atom_count, atom_rows = len(self.kinds), np.empty((len(self.kinds), 3))
        kinds = atom_rows.view(np.uint8)[:, 2 * atom_rows.itemsize]
        kinds[:], self.kinds = self.kinds, kinds
        self._state = EAMState(
            kinds, atom_rows, np.empty(atom_count, np.uint32), np.empty((atom_count, 0, 2), np.uint32), self._tables
        )

    def build_state(self) -> None:
        neighbor_list = self.list_neighbors()
        capacity = neighbor_list.max_neighbor_count + 1

        def load_chunk(start: int, stop: int) -> None:
            _load_atoms(self._state, neighbor_list, np.empty(capacity, np.uint32), np.empty(capacity), start, stop)

        map_chunks(load_chunk, len(self.kinds), _CHUNK_SIZE)
        if (max_count := int(self._state.counts.max())) > self._state.neighbors.shape[1]:
            self._state = self._state._replace(
                neighbors=np.empty((len(self.kinds), max_count + _EXTRA_CAPACITY, 2), np.uint32)
            )
            self.build_state()

    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        capacity = 2 * self._state.neighbors.shape[1] + 2
        indices, log_rows = np.empty(capacity, np.uint32), np.empty((capacity, 2))
        return _run_trials(
            self._state, BondUndoLog(np.zeros(2, np.int64), indices, log_rows, indices[:0], log_rows[:0]), batch
        )
