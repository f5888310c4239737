"""Geometric analysis of nearest-neighbor bonds: the cubic axes, and whether a relaxation preserved the lattice."""

import itertools
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from sroase.structure.cell_list import build_atoms_cell_list, find_site_neighbors
from sroase.structure.selection import sample_evenly

_NEIGHBOR_COUNT = 14  # The first shell of fcc and hcp, or the first two of bcc.
_SAMPLE_SIZE = 20_000
_SEARCH_RADIUS = 12.0  # In angstrom: twice the longest bond.

# Displacements are in bond lengths. Slip on a close-packed plane moves atoms by at least 0.29, and the shuffles from
# bcc to hcp or omega have an RMS of 0.136. The Bain path strains one axis by 0.23.
_MAX_DISPLACEMENT = 0.28
_MAX_RMS_DISPLACEMENT = 0.12
_MAX_SHAPE_STRAIN = 0.08
_MAX_VOLUME_RATIO = 2.0


@dataclass(frozen=True)
class NearestNeighborBonds:
    """Each atom's nearest neighbors: ``neighbor_indices`` (N, k), ``vectors`` (N, k, 3), and median ``length``."""

    neighbor_indices: np.ndarray
    vectors: np.ndarray
    length: float

    @classmethod
    def from_atoms(cls, atoms: Atoms, *, sample: bool = False) -> "NearestNeighborBonds":
        """Find the bonds, including periodic images, of all atoms or of a representative ``sample``."""
        sites = sample_evenly(np.arange(len(atoms)), _SAMPLE_SIZE if sample else len(atoms))
        neighbor_indices, distances, vectors = find_site_neighbors(
            build_atoms_cell_list(atoms), sites, _SEARCH_RADIUS, _NEIGHBOR_COUNT
        )
        is_missing = neighbor_indices < 0  # Padded with self-bonds that are too long to have any weight.
        neighbor_indices, vectors[is_missing] = np.where(is_missing, sites[:, None], neighbor_indices), _SEARCH_RADIUS
        first_shell = distances[~is_missing & (distances < 1.25 * np.median(distances[:, 0]) + 1e-9)]
        length = max(float(np.median(first_shell)), 0.1) if len(first_shell) else 1.0
        neighbor_count = (~is_missing).sum(axis=1).max()
        return cls(neighbor_indices[:, :neighbor_count], vectors[:, :neighbor_count], length)

    def compute_weights(self, decay: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return unit vectors, lengths, and weights exp(-decay (r / length - 1)) tapered to zero at the last neighbor.

        The taper preserves the crystal symmetry, which truncating the list inside a shell would break.
        """
        lengths = np.maximum(np.linalg.norm(self.vectors, axis=2), 1e-9)
        weights = np.exp(-decay * (np.maximum(lengths / self.length, 0.7) - 1))
        if lengths.shape[1] == _NEIGHBOR_COUNT:
            weights *= np.clip((1.4 - lengths / self.length) / 0.15, 0, 1)
        return self.vectors / lengths[..., None], lengths, weights


def _build_deviatoric_basis() -> np.ndarray:
    """Return an orthonormal basis of the symmetric traceless tensors, (5, 3, 3)."""
    basis = np.zeros((5, 3, 3))
    basis[0], basis[1] = np.diag([1, -1, 0]), np.diag([1, 1, -2])
    for tensor, (row, column) in zip(basis[2:], ((1, 2), (0, 2), (0, 1)), strict=True):
        tensor[row, column] = tensor[column, row] = 1
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)


def find_cubic_axes(atoms: Atoms) -> np.ndarray | None:
    """Return the cubic axes as the rows of a rotation matrix, or None for a non-cubic lattice. Species are ignored.

    In a cubic lattice, the fourth moment of the bond directions splits the traceless tensors into a triplet and a
    doublet, and the doublet is diagonal in the cubic frame.
    """
    bonds, basis = NearestNeighborBonds.from_atoms(atoms, sample=True), _build_deviatoric_basis()
    for decay in (10.0, 3.0):  # A fast decay separates the two shells of bcc, and a slow one tolerates distortion.
        directions, _, weights = bonds.compute_weights(decay)
        projections = np.einsum("nki,aij,nkj->nka", directions, basis, directions).reshape(-1, 5)
        eigenvalues, eigenvectors = np.linalg.eigh(projections.T * weights.ravel() @ projections)
        gaps = np.diff(eigenvalues)
        split = 1 if gaps[1] > gaps[2] else 2
        first, second = np.tensordot(eigenvectors.T[:2] if split == 1 else eigenvectors.T[3:], basis, 1)
        commutes = np.linalg.norm(first @ second - second @ first) < 0.3  # A hexagonal doublet gives at least 0.7.
        if commutes and gaps[split] > max(0.55 * gaps.sum(), 0.1 * eigenvalues.mean()):
            break
    else:
        return None
    # Use the linear combination of the doublet with the best separated eigenvalues.
    eigensystems = [
        np.linalg.eigh(np.cos(angle) * first + np.sin(angle) * second) for angle in np.arange(6) * np.pi / 18
    ]
    axes = max(eigensystems, key=lambda eigensystem: np.diff(eigensystem[0]).min())[1].T
    # Displacements add noise to the estimate, so prefer cell vectors that are within 4 degrees of the axes.
    left, _, right = np.linalg.svd(atoms.cell.array / atoms.cell.lengths()[:, None])
    if np.abs(axes @ (left @ right).T).max(axis=1).min() > np.cos(np.radians(4)):
        axes = left @ right
    axes = axes[list(max(itertools.permutations(range(3)), key=lambda order: np.abs(axes[list(order)]).trace()))]
    axes = axes * np.where(axes.diagonal() < 0, -1, 1)[:, None]
    return axes * [[1], [1], [np.sign(np.linalg.det(axes))]]


def check_lattice_preserved(displacements: np.ndarray, deformation: np.ndarray, bond_length: float) -> tuple[str, ...]:
    """Return a message for each exceeded limit on the non-affine ``displacements`` and the cell ``deformation``."""
    problems = []
    distances = np.linalg.norm(displacements - displacements.mean(axis=0), axis=1)
    rms = float(np.sqrt(np.mean(distances**2)))
    if distances.max() > _MAX_DISPLACEMENT * bond_length or rms > _MAX_RMS_DISPLACEMENT * bond_length:
        problems.append(f"atoms left their lattice sites, by up to {distances.max():.2f} angstrom (rms {rms:.2f})")
    strains = np.log(np.linalg.svd(deformation, compute_uv=False))
    if (shape_strain := np.abs(strains - strains.mean()).max()) > _MAX_SHAPE_STRAIN:
        problems.append(f"the cell left its lattice: its shape changed by {100 * shape_strain:.0f} percent")
    if abs(strains.sum()) > np.log(_MAX_VOLUME_RATIO):
        problems.append(f"the cell left its lattice: its volume changed by a factor of {np.exp(strains.sum()):.2f}")
    return tuple(problems)


def compute_displacements(initial: Atoms, final: Atoms) -> np.ndarray:
    """Return the displacements from ``initial`` to ``final``, which another program may have rotated and sorted."""
    # Files such as POSCAR group the atoms by species, so compare them in that order.
    initial_order, final_order = (np.argsort(atoms.numbers, kind="stable") for atoms in (initial, final))
    scaled_displacements = np.empty((len(initial), 3))
    scaled_displacements[initial_order] = (
        final.get_scaled_positions()[final_order] - initial.get_scaled_positions()[initial_order]
    )
    return ((scaled_displacements + 0.5) % 1.0 - 0.5) @ initial.cell.array
