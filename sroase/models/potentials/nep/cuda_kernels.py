"""The CUDA kernels. A thread block samples one domain of sites, with a thread for each neighbor of a swap.

All threads of a block run the same Metropolis loop on the same random numbers, so they agree on every decision.
Sums have a fixed order, which makes a run repeatable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import config, cuda

from sroase.core.jit import enable_disk_cache, njit_inline
from sroase.models.metropolis import TrialBatch, make_metropolis_loop
from sroase.models.potentials.nep.atom import (
    NEPState,
    add_bond,
    add_serially,
    build_force_function,
    get_bond,
    update_energy,
    update_neighbor,
)
from sroase.models.potentials.nep.tracing import allocate_record, copy_record

# numba-cuda 0.30 registers this alias when it first compiles, and numpy 2.5 has removed it.
vars(np).setdefault("row_stack", np.vstack)

MAX_BLOCK_SIZE = 128  # Threads.


class Workspace(NamedTuple):
    """By block, then by slot: one slot for each entry of a site's neighbor list, and a last one for the site.

    ``atoms``, ``levels`` and the saved records are the undo log, with a further axis for the two sites of a swap. The
    terms are what each bond adds to the records of the site. A name that ends in ``_floats`` is a view as floats.
    """

    atoms: np.ndarray
    levels: np.ndarray
    saved_radial: np.ndarray
    saved_angular: np.ndarray
    radial_terms: np.ndarray
    angular_terms: np.ndarray
    radial_term_floats: np.ndarray
    angular_term_floats: np.ndarray
    radial_floats: np.ndarray  # Of the state's records, by atom.
    angular_floats: np.ndarray
    neighbors: np.ndarray  # By atom, as `calculate_forces` has left them.
    neighbor_counts: np.ndarray


class PackedBatches(NamedTuple):
    """Block b gets the sites ``domains[offsets[b] : offsets[b + 1]]``, ``trial_counts[b]`` and ``seeds[b]``."""

    move: int
    domains: np.ndarray
    offsets: np.ndarray
    trial_counts: np.ndarray
    kT: float
    kinds: np.ndarray
    potentials: np.ndarray
    seeds: np.ndarray
    totals: np.ndarray  # (B, 3): the output of the Metropolis loop


class ForceArrays(NamedTuple):
    """The outputs of `calculate_forces`."""

    forces: np.ndarray
    virials: np.ndarray
    neighbors: np.ndarray
    neighbor_counts: np.ndarray


_compile_device_function = cuda.jit(device=True)


def _compile_kernel(function: Callable[..., None]) -> Any:
    return cuda.jit(function) if config.ENABLE_CUDASIM else enable_disk_cache(cuda.jit(function))


@njit_inline
def _add_atomically(array: np.ndarray, index: tuple[np.uint32, np.uint32], value: np.int64) -> None:
    cuda.atomic.add(array, index, value)


# In the simulator, compiled functions hold the interpreter's lock and so run one at a time.
_calculate_atom = build_force_function(add_serially if config.ENABLE_CUDASIM else _add_atomically)


@_compile_kernel
def calculate_forces(state: NEPState, outputs: ForceArrays) -> None:
    """Evaluate one atom in each thread."""
    atom = cuda.grid(1)
    if atom < len(state.kinds):
        row = outputs.neighbors[atom]
        outputs.neighbor_counts[atom] = _calculate_atom(state, np.uint32(atom), row, outputs.forces, outputs.virials)


@njit_inline
def _save_records(state: NEPState, workspace: Workspace, index: tuple[int, int, int], atom: int, level: int) -> None:
    workspace.atoms[index], workspace.levels[index] = atom, level
    if level > 0:
        copy_record(state.radial[atom], workspace.saved_radial[index])
    if level > 1:
        copy_record(state.angular[atom], workspace.saved_angular[index])


@njit_inline
def _restore_records(state: NEPState, workspace: Workspace, index: tuple[int, int, int]) -> None:
    if workspace.levels[index] > 0:
        copy_record(workspace.saved_radial[index], state.radial[workspace.atoms[index]])
    if workspace.levels[index] > 1:
        copy_record(workspace.saved_angular[index], state.angular[workspace.atoms[index]])


@njit_inline
def _update_slot(
    state: NEPState, workspace: Workspace, index: tuple[int, int, int], atom: int, old_kind: int, new_kind: int
) -> None:
    """Save and update the neighbor of one slot, and store what its bond adds to the records of ``atom``."""
    block, _, slot = index
    if slot >= workspace.neighbor_counts[atom]:
        _save_records(state, workspace, index, atom, 2 if slot == workspace.levels.shape[2] - 1 else 0)
        return
    bond = get_bond(state, np.uint32(atom), workspace.neighbors[atom, slot])
    level = 2 if bond.length < state.tables.angular.cutoff else 1
    _save_records(state, workspace, index, np.int64(bond.neighbor), level)
    update_neighbor(state, bond, np.uint8(old_kind), np.uint8(new_kind))
    radial, angular = allocate_record(state.radial), allocate_record(state.angular)
    add_bond(state, radial, angular, np.uint8(new_kind), bond)
    copy_record(radial, workspace.radial_terms[block, slot])
    if level == 2:
        copy_record(angular, workspace.angular_terms[block, slot])


@_compile_device_function
def _sum_terms(term_floats: np.ndarray, levels: np.ndarray, min_level: int, record_floats: np.ndarray) -> None:
    for column in range(cuda.threadIdx.x, len(record_floats), cuda.blockDim.x):
        total = np.float32(0)
        for slot in range(len(levels) - 1):
            term = term_floats[slot, column]
            total += term if levels[slot] >= min_level else np.float32(0)
        record_floats[column] = total


@_compile_device_function
def _change_atom(state: NEPState, workspace: Workspace, side: int, atom: int, new_kind: int) -> float:
    """Give ``atom`` a new kind. Returns this thread's part of the energy change."""
    block, levels = cuda.blockIdx.x, workspace.levels[cuda.blockIdx.x, side]
    slots = range(cuda.threadIdx.x, len(levels), cuda.blockDim.x)
    cuda.syncthreads()
    old_kind = state.kinds[atom]
    for slot in slots:
        _update_slot(state, workspace, (np.int64(block), side, slot), atom, old_kind, new_kind)
    cuda.syncthreads()
    state.kinds[atom] = new_kind
    _sum_terms(workspace.radial_term_floats[block], levels, 1, workspace.radial_floats[atom])
    _sum_terms(workspace.angular_term_floats[block], levels, 2, workspace.angular_floats[atom])
    cuda.syncthreads()
    energy_change = (state.tables.constants[new_kind] - state.tables.constants[old_kind]) / cuda.blockDim.x
    for slot in slots:
        if levels[slot] > 0:
            energy_change += update_energy(state, workspace.atoms[block, side, slot], levels[slot] == 2)
            energy_change -= workspace.saved_radial[block, side, slot]["energy"]
    return energy_change


@_compile_device_function
def _apply_change(
    state: NEPState, workspace: Workspace, first: int, first_kind: int, second: int, second_kind: int
) -> float:
    partial_sums = cuda.shared.array(MAX_BLOCK_SIZE, np.float64)
    energy_change = 0.0
    for side in range(2):
        if side == 0 or second != first:
            energy_change += _change_atom(
                state, workspace, side, second if side else first, second_kind if side else first_kind
            )
        else:
            for slot in range(cuda.threadIdx.x, workspace.levels.shape[2], cuda.blockDim.x):
                workspace.levels[cuda.blockIdx.x, side, slot] = 0
    partial_sums[cuda.threadIdx.x] = energy_change
    cuda.syncthreads()
    energy_change = 0.0
    for thread in range(cuda.blockDim.x):
        energy_change += partial_sums[thread]
    return energy_change


@_compile_device_function
def _finish_change(state: NEPState, workspace: Workspace, is_accepted: bool) -> None:
    for side in range(-1 if is_accepted else 1, -1, -1):  # The two sites may share neighbors.
        for slot in range(cuda.threadIdx.x, workspace.levels.shape[2], cuda.blockDim.x):
            _restore_records(state, workspace, (np.int64(cuda.blockIdx.x), side, slot))
        cuda.syncthreads()


_run_metropolis = make_metropolis_loop(_apply_change, _finish_change, _compile_device_function)


@_compile_kernel
def run_trials(state: NEPState, workspace: Workspace, packed: PackedBatches) -> None:
    """Run one batch in each block."""
    block = cuda.blockIdx.x
    domain = packed.domains[packed.offsets[block] : packed.offsets[block + 1]]
    batch = TrialBatch(
        packed.move, domain, packed.trial_counts[block], packed.kT, packed.kinds, packed.potentials, packed.seeds[block]
    )
    trial_count, accepted_count, energy_change = _run_metropolis(state, workspace, batch)
    packed.totals[block, 0], packed.totals[block, 1], packed.totals[block, 2] = (
        trial_count,
        accepted_count,
        energy_change,
    )
