"""The MEAM bonds that are not fully screened for all species, with their screening atoms."""

from typing import NamedTuple

import numpy as np

from sroase.core.jit import njit_no_alloc
from sroase.core.threads import map_chunks
from sroase.models.potentials.meam.tables import MEAMTables, compute_cutoff_function
from sroase.models.potentials.verlet_list import NeighborListCSR

_CHUNK_SIZE = 2000  # Atoms per thread task.
_BONDS_PER_ATOM, _SCREENERS_PER_BOND = 12, 4  # The initial capacities, which double on overflow.


class MEAMBonds(NamedTuple):
    """The ``screeners`` of bond b and their ``c_values`` are at ``screener_offsets[b] : screener_offsets[b + 1]``."""

    ends: np.ndarray  # (B, 2)
    geometry: np.ndarray  # (B, 5): the direction, the length and the cutoff function
    screener_offsets: np.ndarray
    screeners: np.ndarray
    c_values: np.ndarray


def compute_screening_range(tables: MEAMTables) -> float:
    """The maximum distance of a screening atom from an end of the bond, in bond lengths."""
    c_max = max(2.0, float(tables.c_max.max()))
    return c_max / np.sqrt(4 * (c_max - 1))


@njit_no_alloc
def _find_bonds(
    neighbor_list: NeighborListCSR,
    limits: tuple[float, ...],
    buffer: np.ndarray,
    bonds: MEAMBonds,
    start: int,
    stop: int,
) -> int:
    """Fill ``bonds``, listing each once. Returns the bond count, or -1 if the capacity is exceeded.

    A row of ``buffer`` is a neighbor's vector (3 columns), squared distance and atom index, and a suffix minimum.
    """
    cutoff, cutoff_width, screening_range, c_min, c_max = limits
    points, bond_count, screener_count = neighbor_list.points, 0, 0
    for atom in range(start, stop):
        count = np.uint64(0)
        for entry in range(np.uint64(neighbor_list.offsets[atom]), np.uint64(neighbor_list.offsets[atom + 1])):
            point = neighbor_list.neighbors[entry]
            for axis in range(3):
                buffer[count, axis] = points[point, axis] - points[atom, axis]
            buffer[count, 3] = buffer[count, 0] ** 2 + buffer[count, 1] ** 2 + buffer[count, 2] ** 2
            buffer[count, 4] = neighbor_list.atom_indices[point]
            count += np.uint64(buffer[count, 3] <= (screening_range * cutoff) ** 2)
        buffer[count, 5] = np.inf
        for step in range(count):  # The suffix minimum of the squared distance ends the search for screeners early.
            row = count - step
            buffer[row - np.uint64(1), 5] = min(buffer[row - np.uint64(1), 3], buffer[row, 5])
        for j in range(count):
            x, y, z, squared_length, partner = buffer[j, 0], buffer[j, 1], buffer[j, 2], buffer[j, 3], buffer[j, 4]
            # A generic direction selects one of the two bonds to opposite images of the atom.
            if squared_length >= cutoff**2 or partner < atom or (partner == atom and x + 0.618 * y + 0.2718 * z < 0):
                continue
            if bond_count == len(bonds.ends) or screener_count + np.int64(count) > len(bonds.c_values):
                return -1
            first_screener, is_unscreened = screener_count, True
            for k in range(count):
                if buffer[k, 5] > screening_range * screening_range * squared_length:
                    break
                projection = buffer[k, 0] * x + buffer[k, 1] * y + buffer[k, 2] * z
                # C is the squared axis ratio of the ellipse through the three atoms.
                c_numerator = buffer[k, 3] * squared_length - projection**2
                c_denominator = projection * (squared_length - projection)
                is_between = (c_denominator > 0) & (k != j)
                if is_between & (c_numerator <= c_min * c_denominator):
                    is_unscreened = False
                    break
                bonds.screeners[np.uint64(screener_count)] = buffer[k, 4]
                bonds.c_values[np.uint64(screener_count)] = c_numerator / c_denominator
                screener_count += is_between & (c_numerator < c_max * c_denominator)
            if is_unscreened:
                length = np.sqrt(squared_length)
                bonds.ends[bond_count, 0], bonds.ends[bond_count, 1] = atom, partner
                bonds.screener_offsets[bond_count + 1] = screener_count
                for axis in range(3):
                    bonds.geometry[bond_count, axis] = buffer[j, axis] / length
                bonds.geometry[bond_count, 3] = length
                bonds.geometry[bond_count, 4] = compute_cutoff_function((cutoff - length) / cutoff_width)
                bond_count += 1
            else:
                screener_count = first_screener
    return bond_count


def find_unscreened_bonds(neighbor_list: NeighborListCSR, tables: MEAMTables) -> MEAMBonds:
    """The bonds that no atom screens fully for all species."""
    limits = tables.cutoff, tables.cutoff_width, compute_screening_range(tables), tables.c_min.min(), tables.c_max.max()
    max_neighbors = int(np.diff(neighbor_list.offsets).max()) + 1

    def find_in_chunk(start: int, stop: int, growth_factor: int = 1) -> MEAMBonds:
        capacity = growth_factor * _BONDS_PER_ATOM * (stop - start)
        screeners = (
            np.empty(capacity * _SCREENERS_PER_BOND + max_neighbors, np.uint32),
            np.empty(capacity * _SCREENERS_PER_BOND + max_neighbors),
        )
        chunk = MEAMBonds(
            np.empty((capacity, 2), np.uint32), np.empty((capacity, 5)), np.zeros(capacity + 1, np.int64), *screeners
        )
        if (bond_count := _find_bonds(neighbor_list, limits, np.empty((max_neighbors, 6)), chunk, start, stop)) < 0:
            return find_in_chunk(start, stop, 2 * growth_factor)
        screener_count = chunk.screener_offsets[bond_count]
        screener_counts = np.diff(chunk.screener_offsets[: bond_count + 1])
        return MEAMBonds(
            chunk.ends[:bond_count],
            chunk.geometry[:bond_count],
            screener_counts,
            chunk.screeners[:screener_count],
            chunk.c_values[:screener_count],
        )

    bonds = MEAMBonds(
        *map(np.concatenate, zip(*map_chunks(find_in_chunk, len(neighbor_list.offsets) - 1, _CHUNK_SIZE), strict=True))
    )
    return bonds._replace(screener_offsets=np.r_[0, np.cumsum(bonds.screener_offsets)])


@njit_no_alloc
def _insert_bond_indices(bonds: MEAMBonds, cursors: np.ndarray, atom_bonds: np.ndarray) -> None:
    """Advance each atom's cursor by its bond count, and write the bond indices unless ``atom_bonds`` is empty."""
    for bond in range(len(bonds.ends)):
        for entry in range(bonds.screener_offsets[bond] - 2, bonds.screener_offsets[bond + 1]):
            end = entry - bonds.screener_offsets[bond] + 2
            atom = bonds.ends[bond, end] if end < 2 else bonds.screeners[entry]
            if len(atom_bonds):
                atom_bonds[cursors[atom]] = bond
            cursors[atom] += 1


def group_bonds_by_atom(bonds: MEAMBonds, atom_count: int) -> tuple[np.ndarray, np.ndarray]:
    """CSR offsets and indices of the bonds that each atom terminates or can screen."""
    offsets = np.zeros(atom_count + 1, np.int64)
    _insert_bond_indices(bonds, offsets[1:], np.empty(0, np.uint32))
    atom_bonds = np.empty(np.cumsum(offsets, out=offsets)[-1], np.uint32)
    _insert_bond_indices(bonds, offsets[:-1].copy(), atom_bonds)
    return offsets, atom_bonds
