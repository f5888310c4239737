"""The CPU kernels. A trial swap changes the records in place, and restores them from an undo log if it is rejected."""

from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_inline, njit_internal, njit_no_alloc, prefetch
from sroase.models.metropolis import TrialBatch, make_metropolis_loop
from sroase.models.potentials.nep.atom import (
    NEPState,
    add_bond,
    add_serially,
    build_force_function,
    find_neighbors,
    get_bond,
    update_energy,
    update_neighbor,
)
from sroase.models.potentials.nep.network import store_angular
from sroase.models.potentials.nep.tracing import allocate_record, copy_record


class UndoLog(NamedTuple):
    """The first ``size[0]`` entries are the ``atoms`` that a trial affects, with the records that it has saved.

    ``row`` is space for the neighbors of one atom.
    """

    row: np.ndarray
    size: np.ndarray
    atoms: np.ndarray
    levels: np.ndarray
    radial: np.ndarray
    angular: np.ndarray


_calculate_atom = build_force_function(add_serially)


@njit_no_alloc
def calculate_forces(
    state: NEPState, first: int, end: int, row: np.ndarray, forces: np.ndarray, virials: np.ndarray
) -> bool:
    """Evaluate the atoms from ``first`` to ``end``. Returns whether ``row`` was long enough for their neighbors."""
    min_count = 0
    for atom in range(first, end):
        min_count = min(min_count, _calculate_atom(state, np.uint32(atom), row, forces, virials))
    return min_count == 0


@njit_inline
def _save_records(state: NEPState, log: UndoLog, atom: np.uint32, level: int) -> None:
    """Log the radial record, and at ``level`` 2 the angular one, unless this trial has saved them already."""
    radial = state.radial[atom]
    if radial.undo_level < level:
        entry = log.size[0]
        log.size[0], log.atoms[entry], log.levels[entry] = entry + np.uint32(1), atom, level
        copy_record(radial, log.radial[entry])
        if level == 2:
            copy_record(state.angular[atom], log.angular[entry])
        radial.undo_level = level


@njit_internal
def _change_atom(state: NEPState, log: UndoLog, atom: np.uint32, new_kind: np.uint8) -> float:
    """Update the records, but not yet the energies. Returns the change of the atom's reference energy."""
    old_kind, state.kinds[atom] = state.kinds[atom], new_kind
    radial, angular = allocate_record(state.radial), allocate_record(state.accumulator)
    neighbor_count = find_neighbors(state, atom, log.row)
    for entry in range(neighbor_count):
        bond = get_bond(state, atom, log.row[entry])
        prefetch(state.radial, bond.neighbor)
        add_bond(state, radial, angular, new_kind, bond)
    for entry in range(neighbor_count):
        bond = get_bond(state, atom, log.row[entry])
        _save_records(state, log, bond.neighbor, 2 if bond.length < state.tables.angular.cutoff else 1)
        update_neighbor(state, bond, old_kind, new_kind)
    # This also overwrites what the loop did to an atom that is its own neighbor in a thin cell.
    _save_records(state, log, atom, 2)
    radial.energy, radial.undo_level = state.radial[atom].energy, 2
    copy_record(radial, state.radial[atom])
    store_angular(angular, state.angular[atom])
    return state.tables.constants[new_kind] - state.tables.constants[old_kind]


@njit_internal
def _apply_change(state: NEPState, log: UndoLog, first: int, first_kind: int, second: int, second_kind: int) -> float:
    log.size[0] = 0
    energy_change = _change_atom(state, log, np.uint32(first), np.uint8(first_kind))
    if second != first:
        energy_change += _change_atom(state, log, np.uint32(second), np.uint8(second_kind))
    for kind in range(len(state.tables.networks)):  # The weights of one kind fit in the L1 cache.
        for entry in range(log.size[0]):
            atom = log.atoms[entry]
            radial = state.radial[atom]
            if state.kinds[atom] == kind and radial.undo_level > 0:
                energy_change -= radial.energy
                energy_change += update_energy(state, atom, radial.undo_level == 2)
                radial.undo_level = 0
    return energy_change


@njit_inline
def _finish_change(state: NEPState, log: UndoLog, is_accepted: bool) -> None:
    for entry in range(-1 if is_accepted else log.size[0] - 1, -1, -1):
        atom = log.atoms[np.uint32(entry)]
        copy_record(log.radial[np.uint32(entry)], state.radial[atom])
        if log.levels[np.uint32(entry)] == 2:
            copy_record(log.angular[np.uint32(entry)], state.angular[atom])


_run_metropolis = make_metropolis_loop(_apply_change, _finish_change)


@njit_no_alloc
def run_trials(state: NEPState, log: UndoLog, batch: TrialBatch) -> tuple[int, int, float]:
    """Run the Metropolis loop."""
    return _run_metropolis(state, log, batch)
