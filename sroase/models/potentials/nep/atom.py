"""The functions of one atom that the CPU and the GPU kernels share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_inline
from sroase.models.potentials.nep import network
from sroase.models.potentials.nep.neighbors import BinnedPoints, list_neighbors
from sroase.models.potentials.nep.tables import PairFunctions, Tables
from sroase.models.potentials.nep.tracing import allocate_record, copy_record

# Forces are summed as integers in units of this many eV/A, so that the order of the threads does not change a bit.
FORCE_UNIT = 2.0**-36


class NEPState(NamedTuple):
    """The kind and the two records of each atom (see `build_state_dtypes`). ``accumulator`` only gives a dtype."""

    kinds: np.ndarray
    radial: np.ndarray
    angular: np.ndarray
    accumulator: np.ndarray
    binned: BinnedPoints
    tables: Tables


class Bond(NamedTuple):
    """The unit vector from an atom to its ``neighbor``, and their distance in angstrom."""

    neighbor: np.uint32
    length: float
    x: float
    y: float
    z: float


@njit_inline
def find_neighbors(state: NEPState, atom: np.uint32, row: np.ndarray) -> int:
    """`list_neighbors` with the cutoffs of the potential."""
    return list_neighbors(state.binned, atom, state.tables.radial.cutoff, state.tables.angular.cutoff, row)


@njit_inline
def get_bond(state: NEPState, atom: np.uint32, point: np.uint32) -> Bond:
    """The bond from an atom to a point of its neighbor list."""
    points, center = state.binned.points, state.binned.point_indices[atom]
    x, y = points[point, 0] - points[center, 0], points[point, 1] - points[center, 1]
    z = points[point, 2] - points[center, 2]
    length = math.sqrt(x * x + y * y + z * z)
    inverse = 1 / length
    return Bond(state.binned.atom_indices[point], length, x * inverse, y * inverse, z * inverse)


@njit_inline
def _find_interval(functions: PairFunctions, kind: np.uint8, neighbor_kind: np.uint8, length: float) -> tuple:
    """The index of the table's interval that holds ``length``, and the fraction of that interval."""
    position = min(length * functions.scales[kind, neighbor_kind], functions.intervals.shape[2] - 1.0)
    index = np.uint32(position)
    return (kind, neighbor_kind, index), position - index


@njit_inline
def _add_pair_terms(
    tables: Tables, radial: np.void, kind: np.uint8, neighbor_kind: np.uint8, length: float, sign: float
) -> None:
    index, fraction = _find_interval(tables.radial, kind, neighbor_kind, length)
    network.add_radial(radial, tables.radial.intervals[index], fraction, sign)
    if length < tables.repulsion.cutoff:
        index, fraction = _find_interval(tables.repulsion, kind, neighbor_kind, length)
        network.add_repulsion(radial, tables.repulsion.intervals[index], fraction, sign)


@njit_inline
def add_bond(state: NEPState, radial: np.void, angular: np.void, kind: np.uint8, bond: Bond) -> None:
    """Add a ``bond`` to the records of an atom of ``kind``."""
    tables, neighbor_kind = state.tables, state.kinds[bond.neighbor]
    _add_pair_terms(tables, radial, kind, neighbor_kind, bond.length, 1.0)
    if bond.length < tables.angular.cutoff:
        index, fraction = _find_interval(tables.angular, kind, neighbor_kind, bond.length)
        network.add_angular(angular, tables.angular.intervals[index], fraction, bond.x, bond.y, bond.z)


@njit_inline
def update_neighbor(state: NEPState, bond: Bond, old_kind: np.uint8, new_kind: np.uint8) -> None:
    """Update the records at the far end of ``bond``, whose atom changes from ``old_kind`` to ``new_kind``."""
    tables, radial, kind = state.tables, state.radial[bond.neighbor], state.kinds[bond.neighbor]
    _add_pair_terms(tables, radial, kind, old_kind, bond.length, -1.0)
    _add_pair_terms(tables, radial, kind, new_kind, bond.length, 1.0)
    if bond.length < tables.angular.cutoff:
        old_index, old_fraction = _find_interval(tables.angular, kind, old_kind, bond.length)
        new_index, new_fraction = _find_interval(tables.angular, kind, new_kind, bond.length)
        angular = state.angular[bond.neighbor]
        old, new = tables.angular.intervals[old_index], tables.angular.intervals[new_index]
        network.replace_angular(angular, old, old_fraction, new, new_fraction, bond.x, bond.y, bond.z)


@njit_inline
def update_energy(state: NEPState, atom: np.uint32, moments_changed: bool) -> float:
    """Evaluate the network of an atom whose records have changed. Returns its energy."""
    radial, angular, weights = state.radial[atom], state.angular[atom], state.tables.networks[state.kinds[atom]]
    if moments_changed:
        network.update_preactivation(angular, weights)
    radial.energy = network.calculate_energy(radial, angular, weights)
    return radial.energy


@njit_inline
def _calculate_gradient(
    state: NEPState, radial: np.void, angular: np.void, kind: np.uint8, bond: Bond
) -> tuple[float, float, float]:
    """The derivative of an atom's energy by the vector of one bond, from the records that `backpropagate` leaves."""
    tables, neighbor_kind = state.tables, state.kinds[bond.neighbor]
    index, fraction = _find_interval(tables.radial, kind, neighbor_kind, bond.length)
    by_length = (
        network.differentiate_radial(radial, tables.radial.intervals[index], fraction)
        * tables.radial.scales[kind, neighbor_kind]
    )
    if bond.length < tables.repulsion.cutoff:
        index, fraction = _find_interval(tables.repulsion, kind, neighbor_kind, bond.length)
        by_length += (
            network.differentiate_repulsion(tables.repulsion.intervals[index], fraction)
            * tables.repulsion.scales[kind, neighbor_kind]
        )
    if bond.length >= tables.angular.cutoff:
        return by_length * bond.x, by_length * bond.y, by_length * bond.z
    index, fraction = _find_interval(tables.angular, kind, neighbor_kind, bond.length)
    by_fraction, by_x, by_y, by_z = network.differentiate_angular(
        angular, tables.angular.intervals[index], fraction, bond.x, bond.y, bond.z
    )
    # The direction is the vector over its length, so only the transverse part of its gradient acts.
    inverse = 1 / bond.length
    by_length += by_fraction * tables.angular.scales[kind, neighbor_kind]
    by_length -= (by_x * bond.x + by_y * bond.y + by_z * bond.z) * inverse
    return by_length * bond.x + by_x * inverse, by_length * bond.y + by_y * inverse, by_length * bond.z + by_z * inverse


@njit_inline
def add_serially(array: np.ndarray, index: tuple[np.uint32, np.uint32], value: np.int64) -> None:
    """Add to an element of an array that no other thread is writing."""
    array[index] += value


def build_force_function(add_element: Callable[..., object]) -> Callable[..., int]:
    """``calculate_atom(state, atom, row, forces, virials)``, given how to do ``add_element(array, index, value)``.

    It fills the atom's records and its row of ``virials`` (N, 6), and adds the forces from its energy to ``forces``
    (N, 3) in `FORCE_UNIT`. It leaves the neighbors in ``row``, and returns what `list_neighbors` does.
    """

    @njit_inline
    def add_force(forces: np.ndarray, atom: np.uint32, x: float, y: float, z: float) -> None:
        add_element(forces, (atom, np.uint32(0)), np.int64(x / FORCE_UNIT))
        add_element(forces, (atom, np.uint32(1)), np.int64(y / FORCE_UNIT))
        add_element(forces, (atom, np.uint32(2)), np.int64(z / FORCE_UNIT))

    @njit_inline
    def calculate_atom(
        state: NEPState, atom: np.uint32, row: np.ndarray, forces: np.ndarray, virials: np.ndarray
    ) -> int:
        kind, neighbor_count = state.kinds[atom], find_neighbors(state, atom, row)
        radial, angular = allocate_record(state.radial), allocate_record(state.accumulator)
        weights = state.tables.networks[kind]
        for entry in range(neighbor_count):
            add_bond(state, radial, angular, kind, get_bond(state, atom, row[entry]))
        network.update_preactivation(angular, weights)
        radial.energy = network.calculate_energy(radial, angular, weights)
        copy_record(radial, state.radial[atom])
        network.store_angular(angular, state.angular[atom])
        network.backpropagate(radial, angular, weights)
        total_x = total_y = total_z = xx = yy = zz = yz = xz = xy = 0.0
        for entry in range(neighbor_count):
            bond = get_bond(state, atom, row[entry])
            x, y, z = _calculate_gradient(state, radial, angular, kind, bond)
            add_force(forces, bond.neighbor, -x, -y, -z)
            total_x, total_y, total_z = total_x + x, total_y + y, total_z + z
            x, y, z = x * bond.length, y * bond.length, z * bond.length
            xx, yy, zz = xx + x * bond.x, yy + y * bond.y, zz + z * bond.z
            yz, xz, xy = yz + y * bond.z, xz + x * bond.z, xy + x * bond.y
        add_force(forces, atom, total_x, total_y, total_z)
        for component, value in enumerate((xx, yy, zz, yz, xz, xy)):
            virials[atom, component] = value
        return neighbor_count

    return calculate_atom
