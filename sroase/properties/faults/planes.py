"""The slip planes of a periodic cell, and the construction of faulted cells."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.core.errors import InputError
from sroase.lattice.bonds import NearestNeighborBonds
from sroase.lattice.site_mapping import SiteMapping, map_atoms_to_sites
from sroase.structure.derived import build_derived_cell

# Layers between a fault and its periodic image: the minimum, and the count to which a thinner cell is repeated. The
# fault energy of Ni is 0.7 mJ/m2 too high with 5 layers, below the variation in an alloy, and 0.3 mJ/m2 with 12.
_ALLOY_LAYERS, _PURE_LAYERS = (5, 8), (6, 12)
_FIRST_SHELL_CUTOFF = 1.08  # In bond lengths. The second shell of bcc is at 1.15.
_LATTICES = {(1, 12): "fcc", (2, 12): "hcp", (1, 8): "bcc"}  # By (basis sites, coordination).
_MAX_FAULTED_ATOMS = 200_000


@dataclass(frozen=True, eq=False)
class SlipPlaneCell:
    """A cell reoriented so that one family of slip planes is parallel to xy.

    Its atom n is a copy of atom ``parent_indices[n]``, translated by ``shifts[n]`` before the ``rotation``, and lies in
    layer ``layers[n]``. Plane p lies below layer p. The first ``plane_count`` planes are distinct, and the others are
    their repeats. For plane p and direction d, ``fault_vectors[p, d]`` leads to the next stable stacking, and
    ``burgers_vectors[p, d]`` is a perfect Burgers vector.
    """

    parent_indices: np.ndarray
    shifts: np.ndarray
    layers: np.ndarray
    rotation: np.ndarray
    cell: np.ndarray
    plane_count: int
    fault_vectors: np.ndarray
    burgers_vectors: np.ndarray

    def apply_deformation(self, deformation: np.ndarray) -> "SlipPlaneCell":
        """Return the slip-plane cell of the same atoms in the cell ``atoms.cell @ deformation``."""
        rotated_deformation = self.rotation.T @ deformation
        rotation, stretch = np.linalg.qr(rotated_deformation.T)
        rotation = rotation * np.sign(stretch.diagonal())
        stretch = stretch.T * np.sign(stretch.diagonal())
        cell, fault_vectors, burgers_vectors = (
            (vectors @ stretch).round(12) + 0.0 for vectors in (self.cell, self.fault_vectors, self.burgers_vectors)
        )
        shifts = self.shifts @ deformation
        return SlipPlaneCell(
            self.parent_indices, shifts, self.layers, rotation, cell, self.plane_count, fault_vectors, burgers_vectors
        )

    def count_layers_crossed(self, vectors: np.ndarray) -> np.ndarray:
        """Return the signed number of layers that each lattice vector crosses.

        ``vectors`` are in the original frame.
        """
        return np.rint(vectors @ self.rotation[:, 2] * (self.layers.max() + 1) / self.cell[2, 2]).astype(int)

    def build_cell(self, atoms: Atoms, plane: int) -> Atoms:
        """Return the reoriented ``atoms`` with ``plane`` at the top of the cell, where a tilt creates the fault."""
        positions = (atoms.positions[self.parent_indices] + self.shifts) @ self.rotation
        positions += (self.layers < plane)[:, None] * self.cell[2]
        layer_ranks = (self.layers - plane) % (self.layers.max() + 1)
        positions[:, 2] += self.cell[2, 2] / (2 * layer_ranks.max() + 2) - positions[layer_ranks == 0, 2].mean()
        positions[:, :2] -= np.floor(positions[:, :2] @ np.linalg.inv(self.cell[:2, :2])) @ self.cell[:2, :2]
        oriented_atoms = build_derived_cell(atoms, positions, self.cell, self.parent_indices)
        oriented_atoms.info = {}
        return oriented_atoms


def tilt_cell(oriented_atoms: Atoms, vector: np.ndarray) -> Atoms:
    """Return a copy whose periodic image above the cell is displaced by ``vector``."""
    atoms = oriented_atoms.copy()
    atoms.cell[2] += vector
    return atoms


def find_slip_plane_cells(atoms: Atoms) -> tuple[str, Atoms, list[SlipPlaneCell]]:
    """Return the lattice name, the atoms on their ideal sites, and one `SlipPlaneCell` per family of slip planes."""
    site_mapping = map_atoms_to_sites(
        atoms.positions, atoms.cell.array, atoms.pbc, NearestNeighborBonds.from_atoms(atoms).length
    )
    if site_mapping is None or not site_mapping.is_mapped.all() or len(site_mapping.periods) < 3:
        raise InputError(
            "The atoms do not form one crystal, so they have no slip planes. Use a cell without faults, boundaries "
            "or interstitials, and relax any thermal displacements."
        )
    crystal = site_mapping.crystal
    translations = np.array(list(product(range(-2, 3), repeat=3)))
    neighbor_vectors = (translations[:, None] + crystal.basis - crystal.basis[0]).reshape(-1, 3) @ crystal.cell
    lengths = np.linalg.norm(neighbor_vectors, axis=1)
    is_first_shell = (lengths > 0) & (lengths < _FIRST_SHELL_CUTOFF * crystal.bond)
    if (lattice := _LATTICES.get((len(crystal.basis), int(is_first_shell.sum())))) is None:
        raise InputError(
            f"This lattice (coordination {is_first_shell.sum()}, {len(crystal.basis)} sites in the primitive cell) is "
            "not fcc, hcp or bcc. Fault energies support only those lattices."
        )
    # Slip planes are the densest planes spanned by two shortest translations, which excludes {100} in fcc.
    translation_lengths = np.linalg.norm(translations @ crystal.cell, axis=1)
    shortest_translations = translations[np.isclose(translation_lengths, crystal.bond, rtol=_FIRST_SHELL_CUTOFF - 1)]
    normals = {
        max(tuple(sign * np.cross(first, second)) for sign in (1, -1))
        for first, second in combinations(shortest_translations, 2)
        if 0.2 < (first @ crystal.cell) @ (second @ crystal.cell) / crystal.bond**2 < 0.8
    }
    ideal_atoms = Atoms(
        numbers=atoms.numbers, positions=atoms.positions - site_mapping.displacements, cell=atoms.cell, pbc=True
    )
    return (
        lattice,
        ideal_atoms,
        [_build_slip_plane_cell(atoms, site_mapping, np.array(normal), lattice) for normal in sorted(normals)],
    )


def _align_periods(periods: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return an equivalent basis of ``periods``, with two vectors in the plane and the third along +``normal``."""
    rows = periods.astype(np.int64)
    for axis in range(2):
        while rows[axis] @ normal:  # Euclid's algorithm on the heights.
            rows[[2, axis]] = rows[axis].copy(), rows[2] - (rows[2] @ normal) // (rows[axis] @ normal) * rows[axis]
    return rows * np.sign(rows[2] @ normal)


def _build_slip_plane_cell(atoms: Atoms, site_mapping: SiteMapping, normal: np.ndarray, lattice: str) -> SlipPlaneCell:
    crystal, basis_size = site_mapping.crystal, len(site_mapping.crystal.basis)
    periods = np.rint(atoms.cell.array @ np.linalg.inv(crystal.cell))
    primitive_cell, aligned_periods = np.linalg.solve(periods, atoms.cell.array), _align_periods(periods, normal)
    plane_count = int(aligned_periods[2] @ normal) * basis_size
    min_layers, target_layers = _ALLOY_LAYERS if np.ptp(atoms.numbers) else _PURE_LAYERS
    repeats = 1 if plane_count >= min_layers else math.ceil(target_layers / plane_count)
    if len(atoms) * repeats > _MAX_FAULTED_ATOMS:
        raise InputError(
            f"A faulted cell would have {len(atoms) * repeats:,} atoms, above the limit of {_MAX_FAULTED_ATOMS:,}. "
            "Use a cell of a few thousand atoms."
        )
    ideal_positions = atoms.positions - site_mapping.displacements
    scaled_positions = (ideal_positions - ideal_positions[0]) @ np.linalg.inv(primitive_cell)
    heights = (scaled_positions + crystal.basis[site_mapping.basis_indices[0]] - crystal.basis[0]) @ normal
    image_indices, layers = np.divmod(np.rint(heights * basis_size).astype(int), plane_count)
    cell = np.array(minkowski_reduce(aligned_periods @ primitive_cell, [True, True, False])[0])
    cell[2] = aligned_periods[2] @ primitive_cell
    cartesian_normal = np.linalg.inv(primitive_cell) @ normal
    x, z = cell[0] / np.linalg.norm(cell[0]), cartesian_normal / np.linalg.norm(cartesian_normal)
    rotation = np.array([x, np.cross(z, x), z]).T
    shifts = (np.arange(repeats)[:, None] - image_indices).reshape(-1, 1) * cell[2]
    cell = (cell * [[1], [1], [repeats]] @ rotation).round(12)
    cell[1] *= np.sign(cell[1, 1])
    cell[2] -= np.rint(cell[2, :2] @ np.linalg.inv(cell[:2, :2])) @ cell[:2]

    # The bonds from each basis site, within its layer (bcc) or to the layer above (fcc, hcp).
    translations = np.array(list(product(range(-2, 3), repeat=3)))
    fault_vectors, burgers_vectors = [], []
    for basis_index in (np.arange(plane_count) - 1) % basis_size:
        bonds = (translations[:, None] + crystal.basis - crystal.basis[basis_index]).reshape(-1, 3)
        lengths, layers_crossed = np.linalg.norm(bonds @ primitive_cell, axis=1), np.rint(bonds @ normal * basis_size)
        is_selected = (
            (lengths > 0) & (lengths < _FIRST_SHELL_CUTOFF * crystal.bond) & (layers_crossed == (lattice != "bcc"))
        )
        vectors = (bonds[is_selected] @ primitive_cell @ rotation * [1, 1, 0]).round(12)
        vectors = vectors[np.argsort(np.arctan2(vectors[:, 1], vectors[:, 0]).round(6))]
        fault_vectors.append(vectors if lattice == "bcc" else vectors - vectors.mean(axis=0))
        burgers_vectors.append(vectors if lattice == "bcc" else vectors - np.roll(vectors, 1, axis=0))
    parent_indices = np.tile(np.arange(len(atoms)), repeats)
    layers = (layers + plane_count * np.arange(repeats)[:, None]).ravel()
    return SlipPlaneCell(
        parent_indices,
        shifts,
        layers,
        rotation,
        cell + 0.0,
        plane_count,
        np.array(fault_vectors),
        np.array(burgers_vectors),
    )
